/*
 * Samples the counters every few seconds, for the charts of the last minutes and for each server's
 * recent rate and latency. The admin owns it, and it runs on the control thread.
 */
#pragma once

#include "cluster/cluster.h"
#include "net/loop.h"

#define HISTORY_PERIOD_MS 2500
#define HISTORY_LENGTH 120
/* A proxy with few reads needs half a minute for a hit rate that means something. */
#define HISTORY_PERIODS_OF_AN_ANSWER 12

/* The traffic of some stretch of time. A figure that nothing shows is -1. */
struct traffic {
    double requests; /* A second. A multi-key get counts once for each key. */
    double hit_rate;
    double p99; /* In seconds. */
};

struct totals {
    uint64_t taken_at; /* In milliseconds. */
    uint64_t hits;
    uint64_t misses;
    struct histogram durations;
};

struct history {
    struct cluster *cluster;
    struct timer timer;
    struct totals totals[HISTORY_LENGTH + 1]; /* These two wrap around. */
    struct traffic points[HISTORY_LENGTH];
    size_t count; /* Of all that there have been. */
};

void history_start(struct history *history, struct cluster *cluster, struct loop *loop);

struct period {
    double seconds;
    struct traffic traffic;
};

/* It covers the last `count` points, or as many as there are, and the time since. */
struct period history_over(const struct history *history, size_t count);

/* Returns the traffic of the last few seconds. */
struct traffic history_now(const struct history *history);

/* Adds up what the workers have measured of a server. */
void history_total_of(const struct cluster *cluster, const struct server *server,
                      struct histogram *total);
