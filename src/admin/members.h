/*
 * The figures of each server in each pool and of each zone, and their tables. The status in each
 * form and /metrics take them from here, on the control thread.
 */
#pragma once

#include "admin/pages.h"

/* A snapshot. It borrows from the topology in force, so lasts only until the loop runs again. */
struct member_view {
    const struct pool_config *pool;
    const struct server_config *config;
    const struct server *server;
    const char
        *role; /* It is NULL in the ring in force, or else "joining", "draining" or "drained". */
    enum server_state state;
    char reason[sizeof(
        (struct monitor){0}.cause)]; /* Why it is out, or last was. It may be empty. */
    int64_t since;                   /* The Unix time from which it has been in service, or out. */
    double rate, mean_latency, p99_latency; /* Those of the last seconds. Negative if unknown. */
    struct endpoint endpoint;
    const char *copies; /* See topology_copies_of(). */
    struct release release;
    struct histogram latency;
    double up, share, fair_share, requests, items, hints, ejections, quarantine_share, purges,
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

/*
 * Returns those of the rings in force, pool by pool in the order of the file. The caller
 * frees it.
 */
struct member_view *members_view(const struct admin *admin, size_t *count);

/* The same for the servers that only a ring change has. They have no share. */
struct member_view *members_view_others(const struct admin *admin, size_t *count);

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
