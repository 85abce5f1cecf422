/*
 * A failed connection with unanswered writes. A frozen server executes those when it thaws, even
 * if the connection was reset, and that may be after the repair has deleted their keys. So the
 * connection is half-closed and drained instead: once the server closes it too, they are done.
 */
#pragma once

#include "net/loop.h"
#include "proxy/server.h"

/* Takes ownership of `descriptor`. Counts in `server->fences`, and stays in `list`, until it falls.
 */
void fence_raise(struct list *list, struct loop *loop, struct server *server, int descriptor);

/* Stops waiting for those in `list`. */
void fences_abort(struct list *list);
