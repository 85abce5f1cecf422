#include "simulator/checks/mirrored.h"

#include "simulator/checks/fresh.h"
#include "simulator/checks/outages.h"
#include "simulator/checks/verdict.h"
#include "simulator/faults/mirror_faults.h"
#include "simulator/kernel/thread.h"
#include "simulator/world/mirror.h"
#include "simulator/world/proxies.h"
#include "simulator/world/servers.h"

#define LONGEST_WAIT (60 * SECOND)

/* A proxy that ends takes its copies with it, and one of them may still arrive, unchecked. */
static bool had_to_arrive(const struct operation *write)
{
    return proxies_last_exit() == 0 ||
           write->start > proxies_last_exit() + plan.longest_fault + SECOND;
}

/* The read that checks a copy may lag like any other. */
static bool may_pass_check(struct key *key, const struct operation *source)
{
    return mirror_gets("writes") &&
           (source->came_late ||
            (plan_has(TOGGLE(FLEET)) && outages_since(key_past_servers(key), source->start)));
}

/* Returns the write that the server's item lacks, or NULL. */
static const struct operation *missed_write(struct key *key, size_t server)
{
    struct slice value;
    if (!memcached_peek(server_process(server), slice_of(key->name), &value))
        return NULL;
    const struct operation *source = value_take_write((struct slice[]){value});
    for (size_t index = key->write_count; index-- > 0 && had_to_arrive(key->writes[index]);) {
        const struct operation *write = key->writes[index];
        if (!operation_precedes(source, write) || fresh_count_in(value, write) > 0)
            continue;
        if (!may_pass_check(key, source) ||
            write->start > source->end + plan.longest_fault + 4 * mirror_plan.timeout + 5 * SECOND)
            return write;
    }
    return NULL;
}

static bool has_caught_up(bool is_last_chance)
{
    KEYS_EACH (key, KEY_REGISTER) {
        SET_EACH (server, mirror_replicas(key)) {
            const struct operation *write = missed_write(key, server);
            if (write != NULL && is_last_chance)
                verdict_fail(CHECK_MIRROR, key, "%s of the mirror has a value from before %s",
                             server_name(server), verdict_describe(write).text);
            if (write != NULL)
                return false;
        }
    }
    return true;
}

static void check_constants(void)
{
    if (mirror_faults_have_killed() || mirror_plan.has_fleet || operation_flush_since(0) ||
        plan_has(TOGGLE(FEW_HINTS) | TOGGLE(FULL_SERVERS)))
        return;
    KEYS_EACH (key, KEY_CONSTANT) {
        SET_EACH (server, mirror_replicas(key)) {
            if (key->write_count > 0 && !server_has_item(server, slice_of(key->name)))
                verdict_fail(CHECK_MIRROR, key, "%s of the mirror lacks %s", server_name(server),
                             key->name);
        }
    }
}

void mirrored_check(void)
{
    if (!mirror_gets("writes") && !mirror_gets("invalidations"))
        return;
    uint64_t end = time_now() + LONGEST_WAIT;
    do
        thread_sleep(SECOND);
    while (!has_caught_up(time_now() >= end) && time_now() < end);
    if (mirror_gets("writes"))
        check_constants();
}
