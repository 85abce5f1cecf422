/*
 * Estimates how much of what a pool's servers hold would fit on the servers of another list. It is
 * pure, and serves both steering/shrinking.h and `mcring plan --connect`.
 */
#pragma once

#include "config/config.h"

struct server_size {
    bool is_reachable;
    uint64_t bytes;
    uint64_t limit; /* It is 0 if the server does not tell. */
};

typedef struct server_size size_lookup(void *context, const struct address *address);

struct capacity {
    double needed; /* The bytes in use, with as many copies as the new pool keeps. */
    double kept;   /* Those of them that would fit. */
};

struct capacity_text {
    char text[96];
};

/* If not, so many keys stay in place that no server need be asked. */
bool capacity_may_fall_short(const struct pool_config *before, const struct pool_config *after);

/* A server counts for this much of the bytes in use. */
uint64_t capacity_in_use(struct server_size size);

/* `bytes` is the sum of capacity_in_use() over the servers that hold the keys of `before`. */
struct capacity capacity_estimate(uint64_t bytes, const struct pool_config *before,
                                  const struct pool_config *after, size_lookup *size_of,
                                  void *context);

/* Whether less than half would fit, of an amount that is worth protecting. */
bool capacity_falls_short(struct capacity capacity);

/* Returns a phrase such as "could hold 27% of the 3.2 GiB in use". */
struct capacity_text capacity_describe(struct capacity capacity);
