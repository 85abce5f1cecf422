/*
 * What all threads know about one memcached server. Its monitor (recovery/monitor.h) creates it, it
 * is reference-counted, and it outlives reloads. The diagram shows who may change its state.
 *
 *          any thread                control                 control            control
 *     UP -------------> DOWN ----------------> REPAIRING ------------> HOLDING ---------> UP
 *                        ^    a probe answers      |      few hints left  |   none left
 *                        +-------- any thread -----+----------------------+
 *
 * Requests go past a server that is DOWN or REPAIRING, which is called *out*, and each such write
 * leaves a hint. While it is HOLDING they wait for it instead, so that the hints can run out.
 * `pins` and `fences` tell the control thread that more hints may be coming. Each is raised
 * *before* the state is read or written, and read *after* the control thread changes the state, so
 * one side always sees the other.
 */
#pragma once

#include <stdatomic.h>

#include "cluster/counters.h"
#include "cluster/fill.h"
#include "cluster/hints.h"
#include "cluster/outages.h"
#include "cluster/zone_traffic.h"
#include "config/access.h"
#include "net/tls.h"
#include "protocol/release.h"

#define STORAGE_STAT_COUNT 12

enum server_state {
    SERVER_UP,
    SERVER_HOLDING,
    SERVER_DOWN,
    SERVER_REPAIRING,
};

struct connect_options {
    struct endpoint endpoint;
    struct access *access;        /* TLS and login: one reference, or NULL. */
    char name[ADDRESS_HOST_SIZE]; /* The name that the server must prove under TLS. */
};

/* The result borrows from `options`. */
static inline struct tls_choice connect_options_tls(const struct connect_options *options)
{
    return (struct tls_choice){options->access != NULL ? options->access->tls : NULL,
                               options->name};
}

/* NULL if there is no login. */
static inline const char *connect_options_credentials(const struct connect_options *options)
{
    return options->access != NULL ? options->access->users.first : NULL;
}

struct latency_sample {
    uint64_t taken_at; /* In milliseconds. */
    struct histogram total;
};

struct server {
    _Atomic enum server_state state;
    uint32_t id; /* It is never NO_STAND_IN, and never reused. */
    struct address address;
    uint64_t cas_offset;
    uint64_t shared_id; /* The number by which the proxies of a fleet know it. */

    _Atomic(struct zone_traffic *) zone; /* It is NULL unless the server has a zone. */

    _Atomic uint32_t references;
    _Atomic uint32_t pins;          /* Writes that went past it and have not left their hint yet. */
    _Atomic uint32_t fences;        /* Failed connections whose writes it may still execute. */
    _Atomic uint32_t key_locks;     /* Locks that this process has on keys whose primary it is. */
    _Atomic uint64_t refills_until; /* In milliseconds, or 0 unless it may have lost items. */
    /* Until this time stand-ins may hold copies of its keys that no hint records. That matters only
     * on those that do not tell an item's age. */
    _Atomic uint64_t stand_ins_suspect_until;
    struct hints hints;
    struct outages outages;
    struct fill fill;
    _Atomic uint64_t storage_stats[STORAGE_STAT_COUNT]; /* See client/storage_stats.h. */

    pthread_mutex_t options_mutex;
    struct connect_options options;
    _Atomic uint32_t options_version; /* Connections made under an earlier one are replaced. */
    _Atomic bool is_known_open;       /* The log has said that it asks for no password. */

    pthread_mutex_t release_mutex;
    struct release release;       /* What the latest connection found. */
    _Atomic feature_set features; /* Those of `release`; none until it has first answered. */
    _Atomic bool is_sure_to_evict;
    _Atomic uint64_t mark_cas; /* The CAS value of its leftover mark, or 0 if it has none. */
    _Atomic bool owes_mark;    /* What this proxy knows of the mark must be stored on the server. */
    _Atomic uint64_t next_lru_walk; /* In milliseconds. It belongs to backend/dump_reader.h. */
    bool refuses_dumps;             /* An attempt has shown this, whatever its settings say. */

    uint64_t purges;         /* Only the control thread uses this and the next. */
    const char *purge_cause; /* Why this proxy last emptied it, or NULL. */

    _Atomic int64_t items;  /* It is -1 if the count is unknown. */
    _Atomic uint64_t bytes; /* These two are from its `stats` too, or are 0. */
    _Atomic uint64_t memory_limit;
    uint64_t ejections;               /* Only the control thread uses this and `samples`. */
    struct latency_sample samples[2]; /* The older first. See admin/history.h. */
    struct histogram latencies[];     /* One for each worker. */
};

/* Returns one reference. */
struct server *server_create(const struct address *address, uint32_t id, struct hint_budget *budget,
                             size_t worker_count);
struct server *server_retain(struct server *server);
void server_release(struct server *server);

struct endpoint server_endpoint(struct server *server);
void server_set_endpoint(struct server *server, const struct endpoint *endpoint);

/* The caller releases the result's `access`. */
struct connect_options server_connect_options(struct server *server);

/* Retains `access`, which may be NULL. Connections are replaced if anything differs. */
void server_set_access(struct server *server, struct access *access, const char *name);

/* Takes in what a new connection found, and logs what has changed. */
void server_set_release(struct server *server, const struct release *release);
struct release server_release_of(struct server *server);

/* Records the result of a key dump, since some services refuse those without saying so. */
void server_note_dump(struct server *server, bool is_refused);

/* Takes in what reading the mark has found. */
void server_note_mark(struct server *server, struct leftover_mark mark);

/* Call after storing the mark. */
void server_set_mark(struct server *server, struct leftover_mark mark);

/* If there is a mark, every item counts as older than it until the monitor has stored a new one. */
void server_outdate_mark(struct server *server);

/* If there is a mark, has the monitor replace it with one that says that nothing is left over. */
void server_note_flush(struct server *server);

/* Call when this proxy has removed all the server's items on its own account. */
static inline void server_note_purge(struct server *server, const char *cause)
{
    server->purges++;
    server->purge_cause = cause;
}

/* Whether the server has all of those features. It has none until it has first answered. */
static inline bool server_has(const struct server *server, feature_set wanted)
{
    return (server->features & wanted) == wanted;
}

static inline bool server_is_known(const struct server *server)
{
    return server->features != 0;
}

/* Whether it has a leftover mark, or is of the kind that another proxy may have given one. */
static inline bool server_may_have_leftovers(const struct server *server)
{
    return server->mark_cas != 0 ||
           (server_is_known(server) && !server_has(server, FEATURE_KEY_DUMP));
}

/*
 * Whether its CAS values show which of two items is the older. They are taken to until it
 * answers.
 */
bool server_tells_age(const struct server *server, const struct pool_config *pool);

/* Two names of one endpoint count as the same: a move between them would only delete the item. */
bool server_is_same(struct server *left, struct server *right);

static inline bool server_state_takes_requests(enum server_state state)
{
    return state == SERVER_UP || state == SERVER_HOLDING;
}

/* Whether a stand-in's copy of one of its keys may be one that no hint recorded. */
bool server_doubts_stand_ins(const struct server *server);

const char *server_state_name(enum server_state state);
