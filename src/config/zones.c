#include "config/zones.h"

#include <ctype.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"

/* They are few, because a running proxy takes them at each change of its list. */
#define SAMPLES 5000
#define MOST_INEQUALITY 1.3

bool zone_parse(struct slice name, struct zone *zone, struct problem *problem)
{
    *zone = (struct zone){0};
    for (size_t index = 0; index < name.length; index++) {
        unsigned char byte = (unsigned char)name.data[index];
        if (index == LONGEST_ZONE_NAME || !(isalnum(byte) || (byte != 0 && strchr("_-.", byte))))
            return problem_set(problem,
                               "\"%s\" is no zone's name, which has up to %d letters, digits, _, - "
                               "and .",
                               log_escape(name).text, LONGEST_ZONE_NAME);
        zone->name[index] = (char)tolower(byte);
    }
    zone->id = name.length > 0 ? hash_of(HASH_XXH3, slice_of(zone->name)) | 1 : 0;
    return true;
}

static const struct server_config *first_in(const struct pool_config *pool, uint64_t zone)
{
    ARRAY_EACH (server, pool->servers.items, pool->servers.count) {
        if (server->zone.id == zone)
            return server;
    }
    return NULL;
}

bool zones_are_used(const struct pool_config *pool)
{
    ARRAY_EACH (server, pool->servers.items, pool->servers.count) {
        if (server->zone.id != 0)
            return true;
    }
    return false;
}

struct zone_share *zones_add_up(const struct pool_config *pool, const double *copy_shares,
                                size_t *count)
{
    struct zone_share *shares = memory_zeroed(pool->servers.count, sizeof *shares);
    *count = 0;
    for (size_t member = 0; member < pool->servers.count; member++) {
        const struct zone *zone = &pool->servers.items[member].zone;
        struct zone_share *share = shares;
        while (share->zone != NULL && share->zone->id != zone->id)
            share++;
        *count += share->zone == NULL;
        share->zone = zone;
        share->servers++;
        share->fair_share += placement_fair_share(pool->placement, member);
        share->copy_share += copy_shares[member];
    }
    return shares;
}

static double load_of(const struct zone_share *share)
{
    return share->copy_share / share->fair_share;
}

bool zones_are_unequal(const struct pool_config *pool, struct problem *advice)
{
    if (pool->replicas == 1 || !zones_are_used(pool))
        return false;
    size_t count;
    double *copy_shares = placement_sample_copies(pool->placement, SAMPLES);
    struct zone_share *shares = zones_add_up(pool, copy_shares, &count);
    const struct zone_share *fullest = shares, *emptiest = shares;
    ARRAY_EACH (share, shares, count) {
        fullest = load_of(share) > load_of(fullest) ? share : fullest;
        emptiest = load_of(share) < load_of(emptiest) ? share : emptiest;
    }
    bool are_unequal = load_of(fullest) > MOST_INEQUALITY * load_of(emptiest);
    if (are_unequal)
        problem_set(
            advice,
            "pool %s: zone %s has %.0f%% of the weight but %.0f%% of the copies, so it will "
            "evict much sooner than zone %s; give the zones more equal capacity",
            pool->name, zone_label(fullest->zone), 100 * fullest->fair_share,
            100 * fullest->copy_share, zone_label(emptiest->zone));
    free(shares);
    free(copy_shares);
    return are_unequal;
}

bool zones_advice(const struct config *config, const struct pool_config *pool,
                  struct problem *advice)
{
    const struct zone *own = &config->proxy.zone;
    if (!zones_are_used(pool))
        return false;
    if (first_in(pool, 0) != NULL)
        return !problem_set(advice,
                            "pool %s: server %s has no zone though others do; all such servers "
                            "count as one more zone",
                            pool->name, first_in(pool, 0)->address.text);
    if (own->id == 0 || pool->replicas == 1)
        return false;
    if (first_in(pool, own->id) == NULL)
        return !problem_set(
            advice, "pool %s: no server is in this proxy's zone, %s, so every read leaves it",
            pool->name, own->name);
    return pool_replies_early(pool) &&
           !problem_set(advice,
                        "pool %s: with write_quorum below replicas, reads go to the primary in "
                        "whichever zone that is",
                        pool->name);
}
