/*
 * A worker's connection to each server of its topology, and its view of their states. The worker
 * owns them, and everything on its thread that sends a message goes through them. When a connection
 * fails they mark the server down, report that to the control thread, and finish its messages as
 * lost.
 *
 * Routes follow from the topology and from which servers are out. The *epoch* advances whenever
 * this worker sees either change, so two requests that were routed in one epoch agree on a key's
 * route.
 *
 * In a fleet, nothing is written to a server unless the record was read lately. Messages wait for
 * that, and are lost, so that they are routed again, if the ring has changed or a quarantine has
 * begun meanwhile.
 */
#pragma once

#include "backend/connection.h"
#include "cluster/holders.h"
#include "cluster/thread_context.h"

struct backend {
    struct connection connection; /* It holds a reference to its server. */
    struct backends *owner;
    enum server_state seen_state;
    bool awaits_record;      /* It is held until a fleet's record has been read again. */
    uint64_t routed_version; /* Its unsent messages were routed by this topology or a later one. */
    uint32_t quarantines_begun; /* They were routed when its server had had this many, doubts
                                   included. */
    struct task review; /* It empties the connection of an out server, or frees a retired one. */
    struct list retired_node;
};

/* The work of a key lock. */
struct lock_work {
    struct list node;
    struct work work;
    pool_scope scope;
    struct slice key;
};

struct backends {
    struct thread_context *thread;
    struct backend **list; /* One for each of the topology's servers, in the same order. */
    struct list retired;   /* Those that have left the topology and still have messages. */
    struct list locks;
    uint32_t epoch;
    bool is_frozen; /* No route changes while lost messages are retried, to keep them in order. */
};

/* Needs a published topology, which it gives to `thread`. */
void backends_init(struct backends *backends, struct thread_context *thread);

/* Call once the loop has stopped. Messages that are in flight finish as OUTCOME_NO_SERVER. */
void backends_close(struct backends *backends);

void backends_adopt_topology(struct backends *backends);

/* Call around the life of each key lock. `key` is borrowed. */
void backends_begin_lock(struct backends *backends, struct lock_work *lock, pool_scope scope,
                         struct slice key);
void backends_end_lock(struct backends *backends, struct lock_work *lock);

/* Call before routing what was just read: another worker may have acknowledged a write since. */
static inline void backends_refresh(struct backends *backends)
{
    if (backends->thread->cluster->version != backends->thread->topology->version)
        backends_adopt_topology(backends);
}

/* Sends `version` unless something else is out, so that a server that is silent gets marked down.
 */
void backends_probe_if_idle(struct backends *backends, struct server *server);

void backend_note_state(struct backend *backend, enum server_state state);

/* Catches up with the server's shared state, and says whether it takes requests. */
static inline bool backend_observe(struct backend *backend)
{
    enum server_state state = backend->connection.server->state;
    if (state != backend->seen_state && !backend->owner->is_frozen)
        backend_note_state(backend, state);
    return server_state_takes_requests(backend->seen_state);
}

/* Catches up with the topology and with the state of every server. */
void backends_observe_all(struct backends *backends);

/* Returns NULL if the topology does not have `server`, or the worker is stopping. */
struct backend *backends_find(const struct backends *backends, const struct server *server);

/* With `pins`, holders that are out cannot return to service until holders_unpin(). */
void backends_find_holders(struct backends *backends, struct holders *holders,
                           const struct topology *topology, pool_scope scope, struct slice key,
                           bool pins);

/* If `server` is out or gone, leaves it the hint for `key`, or for `flush`, and returns true. */
bool backends_hint_if_out(struct backends *backends, struct server *server, struct slice key,
                          const struct message *flush);

/* Sends one of the proxy's own messages. If the server is out, it is lost before this returns. */
void backends_send(struct backends *backends, struct server *server, struct message *message,
                   message_callback *done, void *context);

/*
 * Call with the reply to an own mg. Whoever first reads a stale item wins the right to refresh it,
 * and that is meant for a client.
 */
void backends_give_back_win(struct backends *backends, const struct message *message,
                            const struct reply *reply);
