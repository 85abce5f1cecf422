/*
 * The figures of each pool and one of its mirrors. The cluster owns the list, and any thread may
 * use it. Each worker writes only its own part of an entry.
 */
#pragma once

#include <pthread.h>

#include "cluster/counters.h"

/* Both sides count only the commands that were mirrored, so that they can be compared. */
enum mirror_side {
    SIDE_SOURCE,
    SIDE_MIRROR,
};

enum mirror_figure {
    MIRROR_HITS,
    MIRROR_MISSES,
    MIRROR_ERRORS,
    MIRROR_DROPPED, /* These two are only of SIDE_MIRROR. */
    MIRROR_PENDING,
    MIRROR_FIGURE_COUNT,
};

struct mirror_counts {
    _Atomic uint64_t figures[2][MIRROR_FIGURE_COUNT]; /* By enum mirror_side. */
    struct histogram durations[2];
};

struct mirror_traffic {
    struct mirror_traffic *next;
    char *source; /* The names of the two pools. */
    char *mirror;
    struct mirror_counts workers[];
};

struct mirror_traffic_list {
    pthread_mutex_t mutex;
    struct mirror_traffic *first;
    size_t worker_count;
};

void mirror_traffic_init(struct mirror_traffic_list *list, size_t worker_count);
void mirror_traffic_free(struct mirror_traffic_list *list);

/* Adds the entry if there is none. It lasts as long as the list, also through reloads. */
struct mirror_traffic *mirror_traffic_find(struct mirror_traffic_list *list, const char *source,
                                           const char *mirror);

/* Adds the parts of all workers to `total`, which no other thread may write. */
void mirror_traffic_add_up(const struct mirror_traffic_list *list,
                           const struct mirror_traffic *traffic, struct mirror_counts *total);

/* Returns the sum of MIRROR_PENDING over all mirrors. */
uint64_t mirror_traffic_pending(struct mirror_traffic_list *list);
