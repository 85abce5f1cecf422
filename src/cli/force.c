/*
 * `mcring fleet force` joins each fleet of a file as a proxy without clients, which changes the
 * ring without asking the others. It leaves once the ring is in force, and they move the keys.
 */
#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>

#include "base/decimal.h"
#include "base/log.h"
#include "cli/cli.h"
#include "config/load.h"
#include "daemon/control.h"

#define POLL_MS 10
#define PATIENCE_MS (30 * SECOND_MS)
#define SAMPLE_KEYS 20000

struct forcing {
    struct control control;
    struct timer poll;
    struct list *next; /* The fleets are forced one after another. */
    uint64_t deadline;
    bool has_told_plan;
    int status;
};

static const char *owner_of(const struct pool_config *pool, struct slice key)
{
    return pool->servers.items[placement_owner(pool->placement, key)].address.text;
}

static double share_that_moves(const struct pool_config *before, const struct pool_config *after)
{
    size_t moved = 0;
    for (uint64_t sample = 0; sample < SAMPLE_KEYS; sample++) {
        char digits[DECIMAL_MAX_DIGITS];
        struct slice key = slice_between(digits, decimal_put(digits, hash_mix(sample)));
        moved += strcmp(owner_of(before, key), owner_of(after, key)) != 0;
    }
    return (double)moved / SAMPLE_KEYS;
}

static void print_missing(const char *verb, const struct pool_config *pool,
                          const struct pool_config *other)
{
    ARRAY_EACH (server, pool->servers.items, pool->servers.count) {
        if (config_find_server(&other->servers, &server->address) == NULL)
            printf("  %s %s\n", verb, server->address.text);
    }
}

static void print_plan(const struct fleet *fleet)
{
    const struct pool_config *before = fleet->rings[RING_CURRENT].pool, *after = fleet->vote.pool;
    printf("fleet %s: ring %" PRIu32 " will replace ring %" PRIu32
           ", and about %.0f%% of the keys will change owner\n",
           fleet_name(fleet), after->ring_id, before->ring_id,
           100 * share_that_moves(before, after));
    print_missing("add", after, before);
    print_missing("remove", before, after);
    if (before->replicas != after->replicas)
        printf("  keep %" PRIu64 " replicas instead of %" PRIu64 "\n", after->replicas,
               before->replicas);
    ARRAY_EACH (server, after->servers.items, after->servers.count) {
        const struct server_config *same = config_find_server(&before->servers, &server->address);
        if (same != NULL && same->zone.id != server->zone.id)
            printf("  put %s in zone %s, which moves copies too\n", server->address.text,
                   zone_label(&server->zone));
    }
    fflush(stdout);
}

static const char *failure_of(const struct forcing *forcing, const struct fleet *fleet)
{
    return fleet->is_missing                 ? "none of the file's servers has its record"
           : fleet->obstacle.text[0] != '\0' ? "its record cannot be followed"
           : fleet->is_blind                 ? "its record cannot be read from any server"
           : clock_milliseconds() < forcing->deadline
               ? NULL

               : "the servers have not stored the change; they may be full";
}

/* Returns whether the work on this fleet has ended. */
static bool attend(struct forcing *forcing, struct fleet *fleet)
{
    const struct pool_config *ring = fleet->rings[RING_CURRENT].pool;
    const char *failure = failure_of(forcing, fleet);
    if (failure != NULL) {
        forcing->status = cli_fail("fleet %s: %s", fleet_name(fleet), failure);
        return true;
    }
    if (!fleet->has_served || fleet->confirmed_at == 0 ||
        fleet->rings[RING_ANNOUNCED].config != NULL)
        return false;
    if (ring->ring_id == fleet->vote.pool->ring_id) {
        printf(forcing->has_told_plan ? "fleet %s: ring %" PRIu32
                                        " is in force; the running proxies now move the keys\n"
                                      : "fleet %s: ring %" PRIu32
                                        " is in force already; nothing changed\n",
               fleet_name(fleet), ring->ring_id);
        return true;
    }
    if (!forcing->has_told_plan)
        print_plan(fleet);
    forcing->has_told_plan = fleet->forces = true;
    return false;
}

static void on_poll(struct timer *timer)
{
    struct forcing *forcing = CONTAINER_OF(timer, struct forcing, poll);
    if (attend(forcing, fleet_at(forcing->next))) {
        fleet_at(forcing->next)->forces = forcing->has_told_plan = false;
        forcing->next = forcing->next->next;
        forcing->deadline = clock_milliseconds() + PATIENCE_MS;
    }
    if (forcing->next == &forcing->control.fleets.list)
        loop_stop(&forcing->control.loop);
    else
        timer_start(timer, POLL_MS);
}

static int force(struct config *config, const char *path)
{
    struct forcing forcing = {.deadline = clock_milliseconds() + PATIENCE_MS};
    struct control *control = &forcing.control;
    struct problem problem;
    config->proxy.threads = 1;
    config->proxy.log_level = LOG_ERROR;
    ARRAY_EACH (pool, config->pools, config->pool_count)
        pool->refill = false;
    signal(SIGPIPE, SIG_IGN);
    if (!control_start(control, config, &problem)) {
        forcing.status = cli_fail("%s", problem.text);
    } else if (list_is_empty(&control->fleets.list)) {
        forcing.status = cli_fail("%s: no pool has a fleet", path);
    } else {
        LIST_EACH (node, &control->fleets.list)
            fleet_at(node)->is_visitor = true;
        forcing.next = control->fleets.list.next;
        timer_init(&forcing.poll, &control->loop, on_poll);
        timer_start(&forcing.poll, POLL_MS);
        loop_run(&control->loop);
    }
    control_stop(control);
    return forcing.status;
}

int force_main(int count, char **arguments)
{
    static const struct option options[] = {OPTION_CONFIG, OPTIONS_END};
    const char *path = cli_default_config();
    while (cli_option(count, arguments, options) != -1)
        path = optarg;
    if (optind + 1 != count || strcmp(arguments[optind], "force") != 0 || path == NULL)
        return cli_misuse("the only fleet command is: mcring fleet force -c FILE");
    struct problem problem;
    struct config *config =
        cli_discover(config_load(path, &(struct config_context){.loads_access = true}, &problem),
                     path, &problem);
    return config != NULL ? force(config, path) : cli_fail("%s", problem.text);
}
