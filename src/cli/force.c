#include "cli/force.h"

#include <inttypes.h>

#include "base/decimal.h"
#include "cli/visit.h"

#define SAMPLE_KEYS 20000

struct forcing {
    struct visit visit;
    struct list *next; /* The fleets are forced one after another. */
    bool has_told_plan;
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

/* Returns whether the work on this fleet has ended. */
static bool force_one(struct forcing *forcing, struct fleet *fleet)
{
    const struct pool_config *ring = fleet->rings[RING_CURRENT].pool;
    if (visit_fails(&forcing->visit, fleet))
        return true;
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

static bool attend(struct visit *visit, struct fleets *fleets)
{
    struct forcing *forcing = CONTAINER_OF(visit, struct forcing, visit);
    forcing->next = forcing->next != NULL ? forcing->next : fleets->list.next;
    if (force_one(forcing, fleet_at(forcing->next))) {
        fleet_at(forcing->next)->forces = forcing->has_told_plan = false;
        forcing->next = forcing->next->next;
        visit->deadline = clock_milliseconds() + VISIT_PATIENCE_MS;
    }
    return forcing->next == &fleets->list;
}

int force_run(const char *path)
{
    struct forcing forcing = {.visit.attend = attend};
    return visit_run(&forcing.visit, path);
}
