#include "simulator/world/mirror.h"

#include <inttypes.h>
#include <stdio.h>

#include "placement/hash.h"
#include "simulator/kernel/thread.h"
#include "simulator/world/servers.h"

#define FILL_PERIOD (20 * MILLISECOND)

struct mirror_plan mirror_plan;

void mirror_init(void)
{
    struct chance chance = *CHANCE("mirror settings");
    mirror_plan.commands =
        CHANCE_OF(&chance, const char *, "writes", "writes", "writes", "invalidations", "all");
    mirror_plan.has_fleet = plan_has(TOGGLE(FLEET)) && chance_one_in(&chance, 2);
    /* Without a fleet, proxies that disagree on a replica copy its old values to the others. */
    mirror_plan.is_replicated = plan.mirror_servers > 1 &&
                                (mirror_plan.has_fleet || plan.proxies == 1) &&
                                !chance_one_in(&chance, 3);
    mirror_plan.needs_quorum =
        mirror_plan.is_replicated && plan.mirror_servers == 2 && chance_one_in(&chance, 2);
    mirror_plan.fails_over = !chance_one_in(&chance, 4);
    mirror_plan.timeout = CHANCE_OF(&chance, uint64_t, 500, 500, 3000) * MILLISECOND;
}

void mirror_write_settings(struct bytes *out)
{
    if (plan.mirror_servers == 0)
        return;
    bytes_printf(out, "mirror = other commands=%s\n[pool other]\nplacement = modulo\n",
                 mirror_plan.commands);
    bytes_printf(out, "timeout = %" PRIu64 "ms\n", mirror_plan.timeout / MILLISECOND);
    bytes_printf(out, "failover = %s\n", mirror_plan.fails_over ? "on" : "off");
    if (mirror_plan.is_replicated)
        bytes_printf(out, "replicas = all\nwrite_quorum = %s\n",
                     mirror_plan.needs_quorum ? "2" : "all");
    if (mirror_plan.has_fleet)
        bytes_printf(out, "fleet = far\n");
    for (size_t index = 0; index < plan.mirror_servers; index++)
        bytes_printf(out, "server = %s\n", server_address_text(plan.servers + index).text);
}

struct server_set mirror_replicas(const struct key *key)
{
    if (mirror_plan.is_replicated)
        return set_minus(set_below(plan.servers + plan.mirror_servers), set_below(plan.servers));
    return set_of(plan.servers + hash_of(HASH_XXH3, slice_of(key->name)) % plan.mirror_servers);
}

/* The region takes the value from its database, which has every write that was acknowledged. */
static void fill(const struct key *key)
{
    const struct operation *write = key->write_count > 0 ? key->writes[key->write_count - 1] : NULL;
    if (write == NULL || write->kind != OPERATION_SET || write->padding > 0 ||
        key->writes_running > 0)
        return;
    struct bytes command = {0}, reply = {0};
    char value[32];
    int length = snprintf(value, sizeof value, "[%zu]", write->id);
    bytes_printf(&command, "set %s 0 0 %d\r\n%s\r\n", key->name, length, value);
    SET_EACH (server, mirror_replicas(key)) {
        if (server_process(server) != NULL)
            memcached_run(server_process(server), &(struct memcached_session){0},
                          bytes_contents(&command), &reply);
    }
    bytes_free(&command);
    bytes_free(&reply);
}

static void play_region(void *unused)
{
    for (size_t number = 0;; number++, thread_sleep(FILL_PERIOD))
        fill(key_at(KEY_REGISTER, number % plan.registers));
}

void mirror_start_region(void)
{
    if (mirror_gets("invalidations"))
        thread_start(NULL, play_region, NULL);
}
