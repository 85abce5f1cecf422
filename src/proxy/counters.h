/* Event counts. Each thread has its own set, which only it writes and anyone may read. */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

/* The identifier, and the name in `stats`. */
#define COUNTERS(X)                            \
    X(CLIENTS_ACCEPTED, "total_connections")   \
    X(CLIENTS_REFUSED, "rejected_connections") \
    X(CLIENTS_EVICTED, "evicted_connections")  \
    X(READS, "cmd_get")                        \
    X(STORES, "cmd_set")                       \
    X(FLUSHES, "cmd_flush")                    \
    X(HITS, "get_hits")                        \
    X(MISSES, "get_misses")                    \
    X(FAILOVERS, "failovers")                  \
    X(RETRIES, "retries")                      \
    X(UNANSWERED, "unanswered")                \
    X(EJECTIONS, "ejections")                  \
    X(HINTS_REPAIRED, "hints_repaired")        \
    X(RELOADS, "reloads")                      \
    X(RELOAD_FAILURES, "reload_failures")

enum counter {
#define X(identifier, name) COUNTER_##identifier,
    COUNTERS(X)
#undef X
    COUNTER_COUNT
};

struct counters {
    _Atomic uint64_t values[COUNTER_COUNT];
};

/* With a single writer this needs no locked instruction. */
static inline void counters_add(struct counters *counters, enum counter counter, uint64_t amount)
{
    _Atomic uint64_t *value = &counters->values[counter];
    atomic_store_explicit(value, atomic_load_explicit(value, memory_order_relaxed) + amount,
                          memory_order_relaxed);
}
