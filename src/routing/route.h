/*
 * Decides where a request goes, by its worker's view of the servers. The router calls this once for
 * each request, and again only if the request has had to wait or was lost. A route lives on the
 * stack, and must be used or released before the worker does anything else.
 */
#pragma once

#include "backend/backends.h"

enum route_kind {
    ROUTE_OWNER,    /* The key is on its owner alone, which is live. */
    ROUTE_FAILOVER, /* The key is on one server, but its owner is out. */
    ROUTE_SEVERAL,  /* The key has replicas, or is changing owner. */
};

struct route {
    enum route_kind kind;
    pool_scope scope;
    struct backend *backend; /* The one server. It is NULL if there is none, or are several. */
    bool has_holders;        /* They are found only when something needs them. */
    bool is_pinned;          /* It is a write that goes past holders that are out. */
    struct holders holders;
};

/* This may advance the epoch of `backends`. */
void route_find(struct route *route, struct backends *backends, pool_scope scope, struct slice key,
                uint8_t traits);

const struct holders *route_holders(struct route *route, struct backends *backends,
                                    struct slice key);

/* Whether the item on the route's one server must be vetted. */
static inline bool route_needs_vetting(const struct route *route)
{
    return route->has_holders && route->backend != NULL && route->holders.primary->needs_vetting;
}

/* Call for a route that no request is sent along. */
static inline void route_release(const struct route *route)
{
    if (route->is_pinned)
        holders_unpin(&route->holders);
}
