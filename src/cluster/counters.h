/*
 * Counts of events, and latency histograms. Each thread has its own set, which the cluster owns.
 * Only that thread writes it, and any thread may read it. The table below declares every counter.
 */
#pragma once

#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

#include "protocol/verb.h"

/*
 * The identifier, the name in `stats`, the Prometheus name after "mcring_", its label and its help.
 * Rows of one Prometheus name stand together, and the first has the help.
 */
// clang-format off
#define COUNTERS(X) \
    X(CLIENTS_ACCEPTED, "total_connections", "clients_accepted_total", NULL, "Client connections accepted.") \
    X(CLIENTS_REFUSED, "rejected_connections", "clients_refused_total", NULL, "Client connections refused at a limit.") \
    X(CLIENTS_EVICTED, "evicted_connections", "clients_evicted_total", NULL, "Clients closed for hoarding memory.") \
    X(TLS_FAILED, "tls_errors", "client_admission_failures_total", "cause=\"tls\"", "Clients that failed at TLS or at logging in, by cause.") \
    X(LOGINS_FAILED, "auth_errors", "client_admission_failures_total", "cause=\"login\"", NULL) \
    X(HANDSHAKES_TIMED_OUT, "handshake_timeouts", "client_admission_failures_total", "cause=\"timeout\"", NULL) \
    X(READS, "cmd_get", NULL, NULL, NULL) \
    X(STORES, "cmd_set", NULL, NULL, NULL) \
    X(FLUSHES, "cmd_flush", NULL, NULL, NULL) \
    X(TOUCHES, "cmd_touch", NULL, NULL, NULL) \
    X(TOUCH_HITS, "touch_hits", NULL, NULL, NULL) \
    X(TOUCH_MISSES, "touch_misses", NULL, NULL, NULL) \
    X(DELETE_HITS, "delete_hits", NULL, NULL, NULL) \
    X(DELETE_MISSES, "delete_misses", NULL, NULL, NULL) \
    X(INCR_HITS, "incr_hits", NULL, NULL, NULL) \
    X(INCR_MISSES, "incr_misses", NULL, NULL, NULL) \
    X(DECR_HITS, "decr_hits", NULL, NULL, NULL) \
    X(DECR_MISSES, "decr_misses", NULL, NULL, NULL) \
    X(CAS_HITS, "cas_hits", NULL, NULL, NULL) \
    X(CAS_MISSES, "cas_misses", NULL, NULL, NULL) \
    X(CAS_CONFLICTS, "cas_badval", NULL, NULL, NULL) \
    X(BYTES_READ, "bytes_read", NULL, NULL, NULL) \
    X(BYTES_WRITTEN, "bytes_written", NULL, NULL, NULL) \
    X(LOGINS, "auth_cmds", NULL, NULL, NULL) \
    X(HITS, "get_hits", "hits_total", NULL, "Keys read and found.") \
    X(MISSES, "get_misses", "misses_total", NULL, "Keys read and not found.") \
    X(BAD_REQUESTS, "errors_bad_request", "errors_total", "cause=\"bad_request\"", "Requests that failed, by cause.") \
    X(TOO_LARGE, "errors_too_large", "errors_total", "cause=\"too_large\"", NULL) \
    X(NO_MEMORY, "errors_out_of_memory", "errors_total", "cause=\"out_of_memory\"", NULL) \
    X(NO_SERVER, "errors_no_server", "errors_total", "cause=\"no_server\"", NULL) \
    X(NO_QUORUM, "errors_no_quorum", "errors_total", "cause=\"no_quorum\"", NULL) \
    X(CUT_OFF, "errors_cut_off", "errors_total", "cause=\"cut_off\"", NULL) \
    X(OUTCOME_UNKNOWN, "errors_outcome_unknown", "errors_total", "cause=\"outcome_unknown\"", NULL) \
    X(SERVER_ERRORS, "errors_server", "errors_total", "cause=\"server\"", NULL) \
    X(CONNECTIONS_LOST, "server_connections_lost", "connection_failures_total", "cause=\"lost\"", "Server connections that failed under a request, by cause.") \
    X(TIMEOUTS, "server_timeouts", "connection_failures_total", "cause=\"timeout\"", NULL) \
    X(BAD_REPLIES, "server_bad_replies", "connection_failures_total", "cause=\"bad_reply\"", NULL) \
    X(SLOW_REQUESTS, "slow_requests", "slow_requests_total", NULL, "Keys whose request took longer than slow_log_threshold.") \
    X(FAILOVERS, "failovers", "failovers_total", NULL, "Requests sent to a stand-in.") \
    X(RETRIES, "retries", "retries_total", NULL, "Requests routed again after a connection failed.") \
    X(EJECTIONS, "ejections", "ejections_total", NULL, "Times that a server was marked down.") \
    X(HINTS_REPAIRED, "hints_repaired", "hints_repaired_total", NULL, "Hinted keys deleted from a returning server.") \
    X(HINTS_JOURNALLED, "fleet_hints_journalled", "fleet_hints_journalled_total", NULL, "Keys that this proxy added to a journal.") \
    X(OUTAGES_OPENED, "fleet_outages_opened", "fleet_outages_opened_total", NULL, "Outages that this proxy put in a fleet's record.") \
    X(FLEET_FLUSHES, "fleet_flushes", "fleet_flushes_total", NULL, "Servers that this proxy flushed for a fleet.") \
    X(QUARANTINES, "fleet_quarantines", "fleet_quarantines_total", NULL, "Times that this proxy put keys in quarantine, since hints were lost.") \
    X(KEYS_PURGED, "keys_purged", "keys_purged_total", NULL, "Keys that no hint named, and that this proxy listed and deleted.") \
    X(MOVED_ON_DEMAND, "migration_keys_moved_on_demand", "migration_keys_moved_total", "by=\"request\"", "Keys copied to their new owner.") \
    X(MOVED_IN_BACKGROUND, "migration_keys_moved_in_background", "migration_keys_moved_total", "by=\"mover\"", NULL) \
    X(BYTES_MOVED, "migration_bytes_moved", "migration_bytes_moved_total", NULL, "Bytes of the values copied.") \
    X(REPLICAS_REPAIRED, "replica_repairs", "replica_repairs_total", NULL, "Items copied to a replica that lacked them.") \
    X(REPLICAS_REFILLED, "refill_keys_copied", "refill_keys_copied_total", NULL, "Those of them that a refill copied in the background.") \
    X(REPLICAS_WARMED, "replica_warming_reads", "replica_warming_reads_total", NULL, "Reads sent to a replica only to keep its copy from being evicted.") \
    X(LOCK_WAITS, "lock_waits", "lock_waits_total", NULL, "Times that another worker or proxy held a key's lock.") \
    X(HOT_HITS, "hot_cache_hits", "hot_cache_reads_total", "result=\"hit\"", "Reads that the hot cache took, by what it did with them.") \
    X(HOT_MERGED, "hot_cache_merged", "hot_cache_reads_total", "result=\"merged\"", NULL) \
    X(HOT_FETCHES, "hot_cache_fetches", "hot_cache_reads_total", "result=\"fetched\"", NULL) \
    X(MISS_WAITS, "miss_waits", "miss_waits_total", NULL, "Reads that waited for another client to fill their key.") \
    X(MISS_WAITS_FILLED, "miss_waits_filled", "miss_waits_filled_total", NULL, "Those of them that got the value.") \
    X(MISS_WAITS_EXPIRED, "miss_waits_expired", "miss_waits_expired_total", NULL, "Those of them that got a miss when miss_wait had run out.") \
    X(MISS_WAITS_REFUSED, "miss_waits_refused", "miss_waits_refused_total", NULL, "Reads that missed at once, since too many were waiting.") \
    X(RELOADS, "reloads", "reloads_total", "result=\"success\"", "Reloads of the configuration file, by result.") \
    X(RELOAD_FAILURES, "reload_failures", "reloads_total", "result=\"failure\"", NULL) \
    X(RESOLVE_FAILURES, "resolve_failures", "resolve_failures_total", NULL, "Lookups of a server or discover name that failed.")

enum counter {
#define X(identifier, ...) COUNTER_##identifier,
    COUNTERS(X)
#undef X
    COUNTER_COUNT
};
// clang-format on

#define LATENCY_BOUND_COUNT 14

/* The upper bounds of the buckets, in microseconds. */
extern const uint32_t latency_bounds[LATENCY_BOUND_COUNT];

struct histogram {
    _Atomic uint64_t buckets[LATENCY_BOUND_COUNT + 1];
    _Atomic uint64_t microseconds;
};

#define EARLIER_KEY_SLOTS 32768

struct counters {
    _Atomic uint64_t values[COUNTER_COUNT];
    _Atomic uint64_t commands[VERB_UNKNOWN + 1];
    struct histogram durations[2]; /* Of reads, and of writes. */
    _Atomic uint64_t hot_cache_bytes;
    _Atomic uint64_t settled_version; /* For this and the rest, see cluster/thread_context.h. */
    _Atomic uint64_t adopted_version;
    _Atomic uint32_t *earlier_keys; /* It has EARLIER_KEY_SLOTS counts, and only a worker has it. */
};

/* With a single writer this needs no locked instruction. */
static inline void counter_add(_Atomic uint64_t *value, uint64_t amount)
{
    atomic_store_explicit(value, atomic_load_explicit(value, memory_order_relaxed) + amount,
                          memory_order_relaxed);
}

static inline void counters_add(struct counters *counters, enum counter counter, uint64_t amount)
{
    counter_add(&counters->values[counter], amount);
}

static inline void counters_increment(struct counters *counters, enum counter counter)
{
    counters_add(counters, counter, 1);
}

static inline void histogram_observe(struct histogram *histogram, uint32_t microseconds)
{
    size_t bucket = 0;
    while (bucket < LATENCY_BOUND_COUNT && microseconds > latency_bounds[bucket])
        bucket++;
    counter_add(&histogram->buckets[bucket], 1);
    counter_add(&histogram->microseconds, microseconds);
}

/* Adds `part` to `total`, which no other thread may write. */
void histogram_merge(struct histogram *total, const struct histogram *part);
uint64_t histogram_count(const struct histogram *histogram);

/* Takes an earlier copy of it away from `total`, which no other thread may write. */
void histogram_subtract(struct histogram *total, const struct histogram *earlier);

/* Estimates the seconds that 99% took at most, up to the last bound. It is -1 if there are none. */
double histogram_p99(const struct histogram *histogram);
