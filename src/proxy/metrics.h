/* The figures of the whole process, which `stats`, /status and /metrics all take from here. */
#pragma once

#include "proxy/commons.h"

struct metric {
    const char *stats_name;
    const char *name;  /* after "mcring_"; NULL if only `stats` has it. Counters end in _total. */
    const char *label; /* or NULL */
    const char *help;  /* NULL if it goes on with the name of the row before */
    uint64_t (*read)(struct commons *commons,
                     const struct topology *topology); /* NULL for a counter */
};

/* Starts with one row for each enum counter. */
extern const struct metric metrics[];
extern const size_t metric_count;

/* Safe on any thread. */
uint64_t metric_read(const struct metric *metric, struct commons *commons,
                     const struct topology *topology);
