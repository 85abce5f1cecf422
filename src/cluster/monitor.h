/*
 * Brings one server back after a failure: finds its address, probes it, waits for its fences and
 * repairs its hints. Only a monitor ever makes a server UP.
 */
#pragma once

#include "cluster/cluster.h"
#include "cluster/errand.h"
#include "cluster/fence.h"
#include "cluster/locator.h"
#include "cluster/repair.h"

enum phase {
    PHASE_RETIRED, /* not in the configuration */
    PHASE_SERVING,
    PHASE_WAITING, /* for the next probe */
    PHASE_PROBING,
    PHASE_FENCING,
    PHASE_REPAIRING,
    PHASE_ABANDONING, /* still down as the process stops */
};

struct monitor {
    struct list node;
    struct cluster *cluster;
    struct server *server; /* one reference */
    uint64_t listed_in;    /* the latest topology version that has it */
    uint64_t timeout;
    uint64_t failure_limit;
    uint64_t probe_interval;
    uint64_t refresh_interval;
    uint64_t longest_failover_ttl;
    bool has_alternatives; /* its keys can be served by other servers while it is down */

    enum phase phase;
    struct task step; /* moves the phase on, whenever no round is out */
    struct timer delay;
    struct timer hold_deadline; /* requests do not wait for a HOLDING server beyond it */
    struct timer delayed_flush;
    struct link link;
    struct round round;
    struct list fences;
    struct repair repair;

    struct locator locator;
    struct timer refresh; /* of its address, its item count and its release, while it serves */
    size_t next_endpoint;

    bool is_ejected;     /* the log has said that it is down */
    uint64_t last_cause; /* a hash of the last that the log gave */
    bool is_last_call;
    unsigned flaps;
    unsigned silences; /* questions in a row on which it has not even answered `version` */
    bool flushes_if_marked;
    uint64_t exempt_ring; /* a mark for this ring does not count for that */
    uint64_t probed_at;
    uint64_t changed_at; /* when it last went down or came back */
    uint64_t answered_at;
};

/* Starts out retired. */
struct monitor *monitor_create(struct cluster *cluster, const struct address *address, uint32_t id);

/* Needs monitor_is_quiet(). */
void monitor_destroy(struct monitor *monitor);

/* Call before publishing a topology that has the server, so that its state is right by then. */
void monitor_enlist(struct monitor *monitor, const struct pool_config *pool);
void monitor_retire(struct monitor *monitor);

/* Sends a command whose answer does not matter, if the server serves. */
void monitor_ask(struct monitor *monitor, const struct command *command);

/* Has the server's hints worked off before it takes more requests. They wait for that briefly. */
void monitor_check(struct monitor *monitor);

/* The same, with a flush. The second does it only if a fresh look finds a mark for another ring. */
void monitor_flush(struct monitor *monitor);
void monitor_flush_if_marked(struct monitor *monitor, uint64_t exempt_ring);

/* Has the leftover mark, if there is one, stored again, so that it covers what was written since.
 */
void monitor_renew_mark(struct monitor *monitor);

/* The process is stopping: tries once more to repair the server, or else cleans its stand-ins. */
void monitor_last_call(struct monitor *monitor);
bool monitor_has_work_left(struct monitor *monitor);

/* Marks the server down, if it was not, and starts on bringing it back. */
void monitor_eject(struct monitor *monitor, const char *cause);

/* Makes the server HOLDING if it is in state `expected`, for a limited time. */
void monitor_hold(struct monitor *monitor, enum server_state expected);

/* Fails if another thread has changed the state from `expected`. */
static inline bool monitor_change_state(struct monitor *monitor, enum server_state expected,
                                        enum server_state state)
{
    return atomic_compare_exchange_strong(&monitor->server->state, &expected, state);
}

/* No errand comes from it or goes to it. */
static inline bool monitor_is_quiet(const struct monitor *monitor)
{
    return monitor->round.outstanding == 0 && link_is_idle(&monitor->link);
}
