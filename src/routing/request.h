/*
 * Sends a request (routing/pipeline.h) along its route, and gives it back to its client. A write
 * that goes past a server leaves its hints here. The router calls it, on the worker's thread.
 */
#pragma once

#include "routing/pipeline.h"

/* Puts the request in `state`, on a connection. If `backend` is NULL, it fails instead. */
void request_send(struct request *request, struct backend *backend, enum request_state state);

/* Uses up a route to one server. */
void request_follow_route(struct request *request, const struct route *route);

/* Answers a request that has `failover` with the stand-in's reply, once it is journalled. */
void request_take_failover_reply(struct request *request, const struct reply *reply);

/*
 * Call when a request leaves its connection, before the client hears of it. Hints are left only
 * now, so that a repair cannot delete the stand-in's copy before that copy exists.
 */
void request_leave_connection(struct request *request);

/* Gives the request back to its client, and lets those go on that were blocked behind it. */
void request_answer(struct request *request, enum outcome outcome, const struct reply *reply);

/* Frees the holders of a request on the slow path. */
void request_forget_holders(struct request *request);
