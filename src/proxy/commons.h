/* Everything that the threads share. The control thread owns it, and it outlives the workers. */
#pragma once

#include "proxy/counters.h"
#include "proxy/hot_keys.h"
#include "proxy/topology.h"

#define WRITE_COUNTERS 65536

/* A worker's word that a server failed. Whoever gets it owns all of it. */
struct failure_report {
    struct server *server; /* one reference, and one of its `fences` */
    int descriptor;        /* the connection, if writes on it are unanswered; or -1 */
    struct problem cause;
};

struct commons {
    _Atomic uint64_t version; /* of `topology` */
    pthread_mutex_t topology_mutex;
    struct topology *topology;

    /* Called on a worker's thread. */
    void (*report_failure)(struct commons *commons, const struct failure_report *report);

    struct ledger ledger;
    uint64_t started; /* milliseconds, by base/clock.h */
    size_t worker_count;
    struct counters **counters;        /* each worker's, and then the control thread's */
    struct counters counters_at_reset; /* totals at the last `stats reset` */
    bool measures; /* whether there is an admin server to show latencies and item counts */
    _Atomic bool last_reload_failed;
    _Atomic size_t clients;
    _Atomic size_t unfinished_clients; /* also those that left with requests in flight */
    _Atomic ptrdiff_t buffer_bytes;

    /* An item must not be read before a flush_all and stored after it, nor a lock be flushed. */
    _Atomic uint32_t claims;
    _Atomic uint32_t flushing;
    _Atomic uint32_t flushes;  /* that have ended */
    _Atomic int64_t flush_due; /* the Unix time of the latest, if it was delayed; otherwise 0 */

    uint64_t seed;                    /* of commons_hash() */
    struct hot_report *hot_reports;   /* one for each worker */
    _Atomic uint32_t *write_counters; /* see hot_cache.h */

    /* The mover's progress. Keys and bytes are those of the server that it is working on. */
    _Atomic uint64_t servers_to_move;
    _Atomic uint64_t keys_to_move;
    _Atomic uint64_t bytes_to_move;
};

void commons_init(struct commons *commons, size_t worker_count);
void commons_destroy(struct commons *commons);

/* Takes over a reference. Workers adopt it before they next read a request. */
void commons_publish(struct commons *commons, struct topology *topology);

/* Returns a new reference. */
struct topology *commons_topology(struct commons *commons);

uint64_t commons_total(const struct commons *commons, enum counter counter);

/* Whether all work that was routed by a topology before `version` has ended. */
bool commons_is_settled(const struct commons *commons, uint64_t version);

/* For tables in memory. Outsiders cannot prepare keys that collide. */
static inline uint64_t commons_hash(const struct commons *commons, struct slice key)
{
    return hot_keys_hash(key, commons->seed);
}
