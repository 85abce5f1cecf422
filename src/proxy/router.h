/*
 * Sends a request to the first live server of its key's list, and leaves a hint with each server
 * that a write goes past. A key that is on several servers, or hot, is left to transit.h.
 */
#pragma once

#include "proxy/request.h"
#include "proxy/upstream.h"

/* Must go to router_send() or router_cancel() before the worker does anything else. */
struct route {
    struct upstream *upstream; /* NULL if no server can answer */
    struct detour *detour;     /* the servers that a write goes past, or NULL */
    uint32_t lifetime_cap;
    bool is_failover;
    bool may_be_outdated; /* the item there; see struct holder */
};

/* May change the worker's epoch. */
struct route router_choose(struct worker *worker, struct slice key, uint8_t traits);
void router_cancel(struct worker *worker, struct route route);

/*
 * Between these two no route changes, so requests on one key that are retried together stay
 * together, and in order. Meanwhile no server that is out can return.
 */
void router_freeze(struct worker *worker);
void router_thaw(struct worker *worker);

/* Sends an in-flight request, or fails it if the route leads nowhere. */
void router_send(struct worker *worker, struct request *request, struct route route);

/* The same without regard to other holders of its key, for a transit. */
void router_forward(struct worker *worker, struct request *request, struct route route);

/* False, and no hint, if the server is in the worker's topology and takes requests. */
bool router_hint_if_out(struct worker *worker, struct server *server, struct slice key);

/* Sends an in-flight flush_all to one server, or leaves it as a hint. */
void router_flush(struct upstream *upstream, struct request *request);

void router_leave_hints(struct worker *worker, struct request *request);

/*
 * Call when a request leaves its link, before the client hears of it. Hints are left only now, so
 * that a repair cannot delete the stand-in's copy before that copy exists.
 */
static inline void router_settle(struct worker *worker, struct request *request)
{
    if (request->work_stamp != 0)
        worker_end_work(worker, request->work_stamp);
    request->work_stamp = 0;
    if (request->detour != NULL)
        router_leave_hints(worker, request);
}
