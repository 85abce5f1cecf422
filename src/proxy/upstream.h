/* A worker's link to one server, and what happens to its requests when it fails. */
#pragma once

#include "proxy/link.h"
#include "proxy/worker.h"

struct upstream {
    struct link link; /* holds a reference to its server */
    struct worker *worker;
    enum server_state seen;
    struct task review;
    struct list node; /* in the worker's list, once retired */
};

struct upstream *upstream_create(struct worker *worker, struct server *server);

/* Its server has left the topology: it finishes what is in flight, and then frees itself. */
void upstream_retire(struct upstream *upstream);

/* Fails what is in flight. */
void upstream_destroy(struct upstream *upstream);

void upstream_note_state(struct upstream *upstream, enum server_state state);

/* Catches up with the server's shared state, and says whether it takes requests. */
static inline bool upstream_observe(struct upstream *upstream)
{
    enum server_state state = upstream->link.server->state;
    if (state != upstream->seen && !upstream->worker->routes_are_frozen)
        upstream_note_state(upstream, state);
    return server_state_takes_requests(upstream->seen);
}

/* Whether the server is out. If so it stays out until the caller lowers its `detours`. */
bool upstream_pin_if_out(struct upstream *upstream);

static inline bool upstream_is_retired(const struct upstream *upstream)
{
    return list_is_linked(&upstream->node);
}
