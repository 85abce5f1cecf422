/*
 * What all threads know about one memcached server. Reference-counted; it outlives reloads.
 *
 *          any thread                control                 control            control
 *     UP -------------> DOWN ----------------> REPAIRING ------------> HOLDING ---------> UP
 *                        ^    a probe answers      |      few hints left  |   none left
 *                        +-------- any thread -----+----------------------+
 *
 * Requests go past a server that is DOWN or REPAIRING, and each such write leaves a hint. While it
 * is HOLDING they wait for it instead, so that the hints can run out. Two counters tell the control
 * thread that more hints may be coming. Each is raised *before* the state is read or written, and
 * read *after* the control thread changes the state, so one side always sees the other.
 */
#pragma once

#include <stdatomic.h>

#include "config/access.h"
#include "net/tls.h"
#include "protocol/release.h"
#include "proxy/counters.h"
#include "proxy/hints.h"

enum server_state {
    SERVER_UP,
    SERVER_HOLDING,
    SERVER_DOWN,
    SERVER_REPAIRING,
};

/* How to connect to a server. */
struct approach {
    struct endpoint endpoint;
    struct access *access;        /* one reference; or NULL */
    char name[ADDRESS_HOST_SIZE]; /* that it must prove under TLS */
};

/* The result borrows from `approach`. */
static inline struct tls_choice approach_tls(const struct approach *approach)
{
    return (struct tls_choice){approach->access != NULL ? approach->access->tls : NULL,
                               approach->name};
}

/* NULL if there is no login. */
static inline const char *approach_credentials(const struct approach *approach)
{
    return approach->access != NULL ? approach->access->users.first : NULL;
}

struct server {
    _Atomic enum server_state state;
    uint32_t id; /* never NO_STAND_IN, never reused */
    struct address address;
    uint64_t cas_offset;

    _Atomic uint32_t references;
    _Atomic uint32_t detours;       /* writes that went past it and have not left their hint yet */
    _Atomic uint32_t fences;        /* failed connections whose writes it may still execute */
    _Atomic uint32_t claims;        /* on keys whose primary it is */
    _Atomic uint64_t refills_until; /* milliseconds; 0 unless it may have lost items lately */
    /* Until this time stand-ins may hold copies of its keys that no hint records. */
    _Atomic uint64_t stand_ins_suspect_until;
    struct hints hints;

    pthread_mutex_t approach_mutex;
    struct approach approach;
    _Atomic uint32_t moves;     /* how often that has changed */
    _Atomic bool is_known_open; /* the log has said that it asks for no password */

    pthread_mutex_t release_mutex;
    struct release release;       /* as the latest connection found it */
    _Atomic feature_set features; /* of that release; none until it has first answered */
    _Atomic uint64_t mark_cas;    /* of its leftover mark; 0 if it has none */
    _Atomic bool owes_mark; /* what this proxy knows of the mark must be stored on the server */
    bool refuses_dumps;     /* whatever its settings say; under the mutex */

    int64_t items; /* for the control thread only; -1 if unknown */
    uint64_t ejections;
    struct histogram latencies[]; /* one for each worker */
};

/* Returns one reference. */
struct server *server_create(const struct address *address, uint32_t id, struct ledger *ledger,
                             size_t worker_count);
struct server *server_retain(struct server *server);
void server_release(struct server *server);

struct endpoint server_endpoint(struct server *server);
void server_set_endpoint(struct server *server, const struct endpoint *endpoint);

/* The caller releases its `access`. */
struct approach server_approach(struct server *server);

/* Retains `access`, which may be NULL. Connections are replaced if anything differs. */
void server_set_access(struct server *server, struct access *access, const char *name);

/* Takes in what a new connection found, and logs what has changed. */
void server_set_release(struct server *server, const struct release *release);
struct release server_release_of(struct server *server);

/* Some services refuse key dumps without saying so in their settings, which only an attempt shows.
 */
void server_note_dump(struct server *server, bool is_refused);

/* Call after storing the mark. */
void server_set_mark(struct server *server, struct leftover_mark mark);

/*
 * These two do nothing to a server without a mark, and leave it to the monitor to store a new one.
 * After the first, every item counts as older than the mark until then.
 */
void server_outdate_mark(struct server *server);
void server_note_flush(struct server *server);

/* Whether the server has all of those features. Code that works on every release may ask early. */
static inline bool server_has(const struct server *server, feature_set wanted)
{
    return (server->features & wanted) == wanted;
}

/* Every server that has answered has some. */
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

/* Whether an item with that CAS value, the server's own, may be from before its leftover mark. */
bool server_predates_mark(const struct server *server, uint64_t cas);

/* Also for two names of one endpoint, between which a move would only delete the item. */
bool server_is_same(struct server *left, struct server *right);

static inline bool server_state_takes_requests(enum server_state state)
{
    return state == SERVER_UP || state == SERVER_HOLDING;
}

/* Whether a stand-in's copy of one of its keys may be one that no hint recorded. */
bool server_doubts_stand_ins(const struct server *server);

const char *server_state_name(enum server_state state);
