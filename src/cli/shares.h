/* How a pool's keys are divided among its servers, for `mcring ring` to show. */
#pragma once

#include <stdio.h>

#include "config/config.h"

struct shares {
    const struct pool_config *pool;
    uint64_t *counts; /* of the given keys, by server; NULL if none were given */
    uint64_t total;
};

static inline double shares_of(const struct shares *shares, size_t server)
{
    if (shares->counts == NULL)
        return placement_share(shares->pool->placement, server);
    return shares->total > 0 ? (double)shares->counts[server] / (double)shares->total : 0;
}

/* Draws one picture of all `count` pools. */
void shares_draw(FILE *out, const struct shares *pools, size_t count);
