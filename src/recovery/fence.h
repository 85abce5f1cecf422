/*
 * A *fence* is a failed connection with unanswered writes. A frozen server executes those when it
 * thaws, even if the connection was reset, and that may be after the repair has deleted their keys.
 * So the connection is half-closed and drained instead. The writes are done once the server closes
 * it too, or has answered probes for a second. Each monitor keeps its fences, on the control
 * thread.
 */
#pragma once

#include "cluster/server.h"
#include "net/loop.h"

/* Takes over `descriptor`. The fence is in `list` and `server->fences` until it closes. */
void fence_raise(struct list *list, struct loop *loop, struct server *server, int descriptor);

/* Stops waiting for the fences in `list`. */
void fences_abort(struct list *list);
