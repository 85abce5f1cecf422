/*
 * The names of zones, and how a pool's copies divide among its zones. The loader, daemon/ and cli/
 * call it, on any thread. It keeps nothing.
 */
#pragma once

#include "config/config.h"

/* One zone of a pool. Its servers that have no zone count as one whose name is empty. */
struct zone_share {
    const struct zone *zone; /* It is borrowed from the pool. */
    size_t servers;
    double fair_share; /* Its fraction of the pool's weight. */
    double copy_share; /* Its fraction of all the copies. */
};

bool zone_parse(struct slice name, struct zone *zone, struct problem *problem);

bool zones_are_used(const struct pool_config *pool);

/* `copy_shares` has one for each server. The caller frees the result, which is in list order. */
struct zone_share *zones_add_up(const struct pool_config *pool, const double *copy_shares,
                                size_t *count);

/* Returns true and sets `advice` if some zone of the pool will evict much sooner than another. */
bool zones_are_unequal(const struct pool_config *pool, struct problem *advice);

/* Returns true and sets `advice` if the zones of a pool of `config` may not do what is expected. */
bool zones_advice(const struct config *config, const struct pool_config *pool,
                  struct problem *advice);
