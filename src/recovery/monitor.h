/*
 * The control thread's record of one server's health, and the changes of its phase, which
 * monitor_enter() alone makes. recovery/recovery.h owns the monitors, and recovery/rejoin.h takes
 * each through the phases. Any thread may mark a server down, but only its monitor makes it UP.
 *
 *     RETIRED <--> SERVING --> WAITING --> PROBING --> FENCING --> REPAIRING --> SERVING
 *        ^                      |   ^---------'-- a failure -----------'
 *        `----- ABANDONING <----' as the process stops; a reload retires from any phase
 */
#pragma once

#include "backend/connection.h"
#include "cluster/cluster.h"
#include "recovery/dns_cache.h"

/* What the fleets that use a server say to its return. A later value overrules an earlier one. */
enum clearance {
    CLEARANCE_GRANTED,
    CLEARANCE_SOON,  /* This proxy's own writes past it are not swept yet. */
    CLEARANCE_LATER, /* It has been owed hints or a flush for too long, or the record is unknown. */
    CLEARANCE_NEVER, /* Nothing shows that it belongs to the fleet, so it is not even probed. */
};

#define CAUSE_WAITS_FOR_FLEET "it waits for its fleet"

struct monitor;
struct purge;

/* The state of recovery/survey.h. */
struct surveys {
    struct backends *backends; /* It is NULL unless the workers run. */
    struct task hand_over;
    struct survey *first; /* Those that the worker has not been given yet. */
    struct survey *last;
};

/*
 * All the monitors, and what they need of the control thread. The owner sets up to
 * `discoveries`.
 */
struct recovery {
    struct loop *loop;
    struct cluster *cluster;
    struct counters *counters;
    struct task *notify_workers;
    /* Has the keys that stand-ins hold for `server` moved back to it. False if that cannot be. */
    bool (*hand_back)(void *context, const struct server *server);
    void *context;
    const struct discovery_list *discoveries; /* It may be NULL. */
    /* This is NULL unless there is a fleet. */
    enum clearance (*clearance)(void *fleets, struct monitor *monitor);
    void *fleets;
    struct surveys surveys;
    struct list monitors; /* In order of server id. */
    uint32_t last_server_id;
    uint64_t draws; /* The random numbers that have been made from the cluster's seed. */
};

enum phase {
    PHASE_RETIRED, /* The topology does not have the server. */
    PHASE_SERVING,
    PHASE_WAITING, /* The next probe is not due yet. */
    PHASE_PROBING,
    PHASE_FENCING, /* The server may still be running writes from failed connections. */
    PHASE_REPAIRING,
    PHASE_ABANDONING, /* The process is stopping, and the server is still down. */
};

/* How the monitor's latest messages went on its own server. See recovery/round.h. */
struct round {
    size_t outstanding;
    uint64_t began; /* It is set only for a check of a serving server. */
    bool lost;      /* The connection failed. */
    bool is_silent; /* See struct connection_failure. */
    bool refused;   /* The server answered with an error. */
    struct problem cause;
    uint64_t topology_version; /* The one in force when a leftover mark was sent. */
};

enum repair_stage {
    REPAIR_STAGE_NONE,
    REPAIR_STAGE_FLUSHING,
    REPAIR_STAGE_DELETING,
    REPAIR_STAGE_CLEANING_STAND_INS,
};

/* The progress of recovery/hint_repair.h. */
struct hint_repair {
    struct hint_batch batch;
    enum repair_stage stage; /* That of the round that was last sent. */
    size_t slice_end;
    size_t slice_count;
    unsigned batches;
    unsigned overflows;   /* The purges for overflowed hints since it last answered a probe. */
    size_t repaired_keys; /* Since the server went down. */
    bool flushed;
    bool hands_back; /* The stand-ins' copies are moved back instead of being deleted. */
    bool lost_track; /* Hints overflowed, so some copies on stand-ins are unknown. */
};

/* The state of recovery/location.h. An endpoint that is not known has length 0. */
struct location {
    struct endpoint served; /* Where the server was last repaired or used. */
    struct endpoint shared; /* Where its fleet's record says that it is. */
    uint64_t preferred_until;
    uint64_t distrusted_until;
    uint64_t token;       /* It names an item that was left at `served`, or is 0. */
    bool is_same_process; /* The last probe has found that item. */
    bool has_retried;
    bool has_several; /* Its name has had several addresses of one family. */
    bool is_discovered;
    bool has_vanished; /* Discovery has given it, and no longer does. */
};

struct monitor {
    struct list node;
    struct recovery *recovery;
    struct server *server; /* One reference. */
    uint64_t listed_in;    /* The latest topology version under which it was watched. */
    uint64_t routed_in;    /* The latest one that has the server. */
    uint64_t timeout;
    uint64_t failure_limit;
    uint64_t probe_interval;
    uint64_t refresh_interval;
    uint64_t longest_failover_ttl;
    bool has_alternatives; /* Other servers can serve its keys while it is down. */

    enum phase phase;
    struct task advance; /* It moves the phase on, unless a round is out or `delay` is running. */
    struct timer delay;
    struct timer hold_deadline; /* Requests do not wait for a HOLDING server beyond this. */
    uint64_t hold_ends_at;
    struct timer delayed_flush;
    struct timer refresh;
    struct connection connection;
    struct round round;
    struct list fences;
    uint64_t sweep_time; /* The milliseconds that the round trips of its fleet's sweep take. */
    struct hint_repair repair;
    struct purge *purge; /* While it is not NULL, it counts as one of the round's messages. */
    struct dns_cache dns;
    struct location location;
    size_t next_endpoint;

    bool is_ejected;     /* The log has said that the server is down. */
    char cause[200];     /* Why it is down, or last was. */
    bool is_last_chance; /* The process is stopping, and the server has hints. */
    unsigned flaps;
    unsigned
        vain_holds; /* Distant servers need longer to repair, so each of these extends the next. */
    unsigned silences; /* The refreshes in a row at which it has not even answered `version`. */
    /* How `stats` has gone on its own connection, since the server was last put in service. */
    enum {
        STATS_UNTRIED,
        STATS_WORKED,
        STATS_FAILED,
        STATS_FAILED_TWICE
    } stats;
    unsigned odd_records; /* The surveys that have found a fleet's record missing or different. */
    bool was_voted_for;   /* This proxy's list for a fleet has had it, if only for a while. */
    bool flushes_if_marked;
    uint64_t exempt_ring; /* A leftover mark for this ring causes no flush. */
    uint64_t probed_at;
    uint64_t probed_in_vain_at; /* When the last probe began that has not brought it back. */
    uint64_t surveyed_at;       /* When a refresh last read the leftover mark. */
    uint64_t retired_at;
    uint64_t changed_at; /* When the server last went down or came back. */
    uint64_t watched_at; /* When it last came into a topology. */
    uint64_t answered_at;
};

static inline struct monitor *monitor_at(struct list *node)
{
    return CONTAINER_OF(node, struct monitor, node);
}

/* Returns NULL if that server was removed long ago. */
struct monitor *monitor_find(const struct recovery *recovery, uint32_t server_id);

void monitor_enter(struct monitor *monitor, enum phase phase);

static inline void monitor_wake(struct monitor *monitor)
{
    loop_defer(monitor->recovery->loop, &monitor->advance);
}

static inline enum clearance monitor_clearance(struct monitor *monitor)
{
    const struct recovery *recovery = monitor->recovery;
    return recovery->clearance != NULL ? recovery->clearance(recovery->fleets, monitor)
                                       : CLEARANCE_GRANTED;
}

/* Fails if another thread has changed the server's state from `expected`. */
static inline bool monitor_change_state(struct monitor *monitor, enum server_state expected,
                                        enum server_state state)
{
    return atomic_compare_exchange_strong(&monitor->server->state, &expected, state);
}

/* Tells the workers, at the end of this pass, that a server's state has changed. */
static inline void monitor_notify_workers(const struct monitor *monitor)
{
    loop_defer(monitor->recovery->loop, monitor->recovery->notify_workers);
}

/* Whether a server that is still in service has failed its last check, or is late with this one. */
bool monitor_is_silent(const struct monitor *monitor);

/* Returns whether that differs from the cause that was known. */
bool monitor_note_cause(struct monitor *monitor, const char *cause);

/* Marks the server down, if it was not, and starts on bringing it back. */
void monitor_eject(struct monitor *monitor, const char *cause);

/* Lets the requests of a HOLDING server fail over, while its repair goes on. */
void monitor_await_fleet(struct monitor *monitor);

void monitor_wait_for_probe(struct monitor *monitor);

/* Makes the server HOLDING for a limited time, if it is in state `expected`. */
void monitor_hold(struct monitor *monitor, enum server_state expected);

/* Makes the time for which it is HOLDING end that long from now. */
void monitor_prolong_hold(struct monitor *monitor, uint64_t milliseconds);

/* Has a serving server probed and repaired. Its requests wait briefly, so that none misses. */
void monitor_check(struct monitor *monitor);

/* Has the server probed at once, whatever its phase, so that its address is chosen anew. */
void monitor_probe_again(struct monitor *monitor);

/* Has the server emptied before it serves again. `cause` is a constant. */
void monitor_purge(struct monitor *monitor, const char *cause);

/* Does that only if a probe finds a leftover mark for another ring. */
void monitor_flush_if_marked(struct monitor *monitor, uint64_t exempt_ring);

/* Has the leftover mark, if there is one, stored again, so that it covers later writes too. */
void monitor_renew_mark(struct monitor *monitor);
