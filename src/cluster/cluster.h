/*
 * Everything that the threads share: the topology in force, the counters, and the few words by
 * which they keep out of each other's way. The control thread owns it, and it outlives the workers.
 * Unless a comment says otherwise, any thread may use any of it.
 */
#pragma once

#include "cluster/counters.h"
#include "cluster/hot_keys.h"
#include "cluster/mirror_traffic.h"
#include "cluster/open_writes.h"
#include "cluster/reports.h"
#include "cluster/slow_log.h"
#include "cluster/topology.h"

#define WRITE_COUNTERS 65536

/* A worker's report that it has marked a server down. The receiver owns all of it. */
struct failure_report {
    struct server *server; /* One reference, and one count in its `fences`. */
    int descriptor;        /* The failed connection if writes on it are unanswered, or -1. */
    struct problem cause;
};

/* What the workers share with fleet/, for all of this proxy's fleets together. */
struct fleet_state {
    _Atomic uint64_t valid_until; /* From this time on, some fleet's servers are sent nothing. */
    /* What was routed by a topology before this version may have missed a step of a ring change. */
    _Atomic uint64_t lapse_version;
    _Atomic uint64_t
        syncs_wanted; /* A worker raises this to have every copy of a record checked. */
    _Atomic uint64_t syncs_done;
    _Atomic uint64_t debt_changes; /* It rises when a server falls behind, or catches up. */
    _Atomic bool is_woken;
    void (*wake)(void *context); /* Workers call this, through cluster_wake_fleets(). */
    void *context;

    _Atomic uint64_t changes_pending; /* These are for the metrics. */
    _Atomic uint64_t changes_held_up;
    _Atomic uint64_t changes_too_small;
    _Atomic uint64_t moves_paused;
    _Atomic uint64_t servers_owed;
    _Atomic uint64_t servers_in_quarantine;
    _Atomic uint64_t records_unusable;
};

/* What is left on the server whose keys are being copied. */
struct progress {
    _Atomic uint64_t keys;
    _Atomic uint64_t bytes;
};

/* The clients of one scope: of the listeners of [proxy], or of those of one pool. */
struct scope {
    pool_scope id;
    char *pool_name; /* It is NULL for SCOPE_SHARED. */
    _Atomic uint64_t clients;
    struct counters *counters; /* Their traffic, with one set for each thread. */
    struct counters at_reset;  /* What `stats` on those listeners showed at `stats reset`. */
};

struct cluster {
    _Atomic uint64_t version; /* The version of `topology`. */
    pthread_mutex_t topology_mutex;
    struct topology *topology; /* Other threads than the control thread use cluster_topology(). */

    /* Workers call this on their own threads, with `failure_context`. */
    void (*report_failure)(void *context, const struct failure_report *report);
    void *failure_context;
    /* The same for this, when a server needs a refill. */
    void (*want_refill)(void *context);
    void *refill_context;

    struct fleet_state fleets;
    struct hint_budget hint_budget;
    struct zone_traffic *zones;
    struct mirror_traffic_list mirrors;
    struct slow_log slow_log;
    struct reports reports[REPORT_SUBJECTS];
    struct scope *scopes; /* They are fixed before the workers start. */
    size_t scope_count;
    _Atomic uint32_t listings; /* The key listings that clients have under way. */
    uint64_t started;          /* In milliseconds, by base/clock.h. */
    size_t worker_count;
    struct counters **counters; /* Each worker's, and then the control thread's. */
    bool has_admin;   /* There is an admin server, for which item counts are kept up to date. */
    bool is_stopping; /* Only the control thread uses this. */
    _Atomic bool last_reload_failed;
    _Atomic size_t clients;
    _Atomic size_t unfinished_clients; /* Includes those that left with requests in flight. */
    _Atomic ptrdiff_t buffer_bytes;

    /* An item must not be read before a flush_all and stored after it, nor a lock be flushed. */
    _Atomic uint32_t key_locks;
    _Atomic uint32_t clients_key_locks; /* Those of them that are not a mirror's. */
    _Atomic uint32_t flushes_running;
    _Atomic uint32_t flushes_ended;
    _Atomic int64_t flush_due; /* The Unix time of the latest flush_all if it has a delay, or 0. */

    uint64_t seed;                    /* For cluster_hash(). */
    struct hot_report *hot_reports;   /* One for each worker. */
    _Atomic uint32_t *write_counters; /* See routing/hot_cache.h. */
    struct open_writes *open_writes;  /* Those of clients, and then the proxy's own. */

    _Atomic uint64_t servers_to_move;
    struct progress move_progress;
    struct progress refill_progress;
};

void cluster_init(struct cluster *cluster, size_t worker_count);
/* Call once, before any worker starts. */
void cluster_add_scopes(struct cluster *cluster, const struct config *config);

void cluster_destroy(struct cluster *cluster);

/* Takes over a reference. Workers adopt the topology before they next read a request. */
void cluster_publish(struct cluster *cluster, struct topology *topology);

/* Returns a new reference. */
struct topology *cluster_topology(struct cluster *cluster);

/* For the control thread. The result is borrowed until the next cluster_publish(). */
static inline const struct config *cluster_config(const struct cluster *cluster)
{
    return cluster->topology->current.config;
}

/* For the control thread. An application should not leave service with its cache, so servers that
 * are down do not make the proxy unready. */
bool cluster_is_ready(const struct cluster *cluster);

/* When a fleet's server must be sent nothing more. Another fleet's record does not hold it up. */
static inline uint64_t cluster_valid_until(const struct cluster *cluster,
                                           const struct server *server)
{
    uint64_t own = server->outages.valid_until;
    return own != 0 ? own : cluster->fleets.valid_until;
}

/* Has the control thread look at what workers have asked of the fleets. */
static inline void cluster_wake_fleets(struct cluster *cluster)
{
    if (!atomic_exchange(&cluster->fleets.is_woken, true))
        cluster->fleets.wake(cluster->fleets.context);
}

uint64_t cluster_total_for(const struct cluster *cluster, const struct scope *scope,
                           enum counter counter);

/* The same, with the traffic of every scope. */
uint64_t cluster_total(const struct cluster *cluster, enum counter counter);

/* Whether all work that was routed by a topology before `version` has ended. */
bool cluster_is_settled(const struct cluster *cluster, uint64_t version);

/* Returns where `earlier_keys` counts the work on a key. That in a pool that is only a mirror
 * counts apart. */
size_t cluster_work_slot(const struct cluster *cluster, const struct pool_config *pool,
                         struct slice key);

/* Like cluster_is_settled(), for the work in one slot. It errs only toward false. */
bool cluster_slot_is_settled(const struct cluster *cluster, uint64_t version, size_t slot);

/* Returns the client flags that tell this process's key locks from those of other proxies. */
static inline uint32_t cluster_lock_owner(const struct cluster *cluster)
{
    return 1 + (uint32_t)(hash_mix(cluster->seed) % 999999);
}

/* Hashes a key for a table in memory, so that outsiders cannot prepare keys that collide. */
static inline uint64_t cluster_hash(const struct cluster *cluster, struct slice key)
{
    return hot_keys_hash(key, cluster->seed);
}
