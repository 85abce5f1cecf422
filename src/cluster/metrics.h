/*
 * The table of the figures of the whole process, from which `stats` (on a worker) and /status and
 * /metrics (on the control thread) are all written. It is constant, and reading it takes nothing
 * over.
 */
#pragma once

#include "cluster/cluster.h"

struct metric {
    const char *stats_name;
    const char *name; /* After "mcring_", or NULL if only `stats` has it. Counters end in _total. */
    const char *label; /* NULL if there is none. */
    const char *help;  /* NULL if the row has the same name as the row before. */
    /* NULL for a counter. */
    uint64_t (*read)(struct cluster *cluster, const struct topology *topology,
                     const struct scope *scope);
};

/* Starts with one row for each enum counter. */
extern const struct metric metrics[];
extern const size_t metric_count;

/* With a scope, which may be NULL, traffic and servers are only that scope's. */
uint64_t metric_read(const struct metric *metric, struct cluster *cluster,
                     const struct topology *topology, const struct scope *scope);
