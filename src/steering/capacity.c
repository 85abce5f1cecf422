#include "steering/capacity.h"

#include <math.h>
#include <stdio.h>

#include "base/memory.h"

/* It is above a half, since bytes are not spread quite as evenly as keys. */
#define SAFE_SHARE 0.6
/* memcached rounds items up to its slab classes, so `bytes` stays short of the limit. */
#define USABLE_SHARE 0.9
/* With this, halving a pool of full servers goes through although they are not quite alike. */
#define ROOM_ON_A_FULL_SERVER 1.05
#define LEAST_BYTES_WORTH_HOLDING MIB

static double copies_of(const struct pool_config *pool)
{
    return (double)MAX(MIN(pool->replicas, pool->servers.count), 1);
}

bool capacity_may_fall_short(const struct pool_config *before, const struct pool_config *after)
{
    double staying = 0;
    for (size_t index = 0; index < before->servers.count; index++) {
        const struct server_config *same =
            config_find_server(&after->servers, &before->servers.items[index].address);
        if (same != NULL)
            staying +=
                MIN(placement_share(before->placement, index),
                    placement_share(after->placement, (size_t)(same - after->servers.items)));
    }
    return staying * MIN(copies_of(before) / copies_of(after), 1) < SAFE_SHARE;
}

uint64_t capacity_in_use(struct server_size size)
{
    return !size.is_reachable ? 0 : size.limit > 0 ? MIN(size.bytes, size.limit) : size.bytes;
}

static double room_on(struct server_size size)
{
    return size.limit == 0 ? INFINITY
                           : MAX(USABLE_SHARE * (double)size.limit,
                                 ROOM_ON_A_FULL_SERVER * (double)capacity_in_use(size));
}

/* The keys of a server that cannot be reached fail over to the others. */
struct capacity capacity_estimate(uint64_t bytes, const struct pool_config *before,
                                  const struct pool_config *after, size_lookup *size_of,
                                  void *context)
{
    struct capacity capacity = {(double)bytes / copies_of(before) * copies_of(after)};
    double reachable = 0;
    for (size_t index = 0; index < after->servers.count; index++) {
        if (size_of(context, &after->servers.items[index].address).is_reachable)
            reachable += placement_share(after->placement, index);
    }
    for (size_t index = 0; index < after->servers.count && reachable > 0; index++) {
        struct server_size size = size_of(context, &after->servers.items[index].address);
        double share = placement_share(after->placement, index) / reachable;
        if (size.is_reachable)
            capacity.kept += MIN(room_on(size), share * capacity.needed);
    }
    return capacity;
}

bool capacity_falls_short(struct capacity capacity)
{
    return capacity.needed >= LEAST_BYTES_WORTH_HOLDING && 2 * capacity.kept < capacity.needed;
}

struct capacity_text capacity_describe(struct capacity capacity)
{
    struct capacity_text result;
    bool is_large = capacity.needed >= GIB;
    snprintf(result.text, sizeof result.text, "could hold %.0f%% of the %.1f %s in use",
             capacity.needed > 0 ? floor(100 * capacity.kept / capacity.needed + 1e-6) : 100,
             capacity.needed / (double)(is_large ? GIB : MIB), is_large ? "GiB" : "MiB");
    return result;
}
