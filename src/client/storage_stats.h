/*
 * Asks the servers what they store, for a client's `stats`. Each worker's clients share one of
 * these, on its thread. It has connections of its own for a moment, so a server that is slow to
 * answer, or closes on `stats`, harms no request and is not marked down.
 */
#pragma once

#include "cluster/thread_context.h"

/* Start from zero. Times are in nanoseconds. */
struct storage_stats {
    struct storage_query *query; /* It is NULL unless the servers are being asked. */
    uint64_t began;              /* This and the rest are of the last query that has ended. */
    uint64_t ended;
    uint64_t writes; /* The proxy's count of writes when it began. */
};

extern const char *const storage_stat_names[STORAGE_STAT_COUNT];

/* Returns whether the figures will do for a client that asked at `since`. If not, ask again soon.
 */
bool storage_stats_refresh(struct storage_stats *stats, struct thread_context *thread,
                           uint64_t since);

/* Adds up one figure over the scope's servers that are in service, as they last gave it. */
uint64_t storage_stats_total(const struct topology *topology, pool_scope scope, size_t index);

/* Call before the worker's loop ends. */
void storage_stats_stop(struct storage_stats *stats);
