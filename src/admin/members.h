/*
 * The figures of each server in each pool and of each zone, and their tables. /status and /metrics
 * both take them from here, on the control thread.
 */
#pragma once

#include "cluster/cluster.h"

/* A snapshot. It borrows from the topology in force, so lasts only until the loop runs again. */
struct member_view {
    const struct pool_config *pool;
    const struct server_config *config;
    enum server_state state;
    struct endpoint endpoint;
    const char *copies; /* See topology_copies_of(). */
    struct release release;
    struct histogram latency;
    double up, share, fair_share, requests, items, hints, ejections,
        filled; /* Negative if unknown. */
};

struct member_metric {
    const char *status_name;
    const char *name; /* After "mcring_". Counters end in _total. */
    const char *help;
    size_t offset;
};

extern const struct member_metric member_metrics[];
extern const size_t member_metric_count;

/* The offsets of these are into a struct zone_traffic. */
extern const struct member_metric zone_metrics[];
extern const size_t zone_metric_count;

/* Returns them pool by pool, in the order of the file. The caller frees the result. */
struct member_view *members_view(struct cluster *cluster, size_t *count);

static inline double member_value(const struct member_view *view,
                                  const struct member_metric *metric)
{
    return *(const double *)(const void *)((const char *)view + metric->offset);
}

static inline uint64_t zone_value(const struct zone_traffic *zone,
                                  const struct member_metric *metric)
{
    return *(const _Atomic uint64_t *)(const void *)((const char *)zone + metric->offset);
}
