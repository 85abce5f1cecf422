/*
 * A client's request that takes more than one trip to one server: its key has replicas, is changing
 * owner, or is hot. The router hands it over, on the worker's thread, and the client still owns it.
 *
 *     a write   goes to the replicator
 *     a read    tries the hot cache, and then the key's holders (replication/read_through.h)
 *
 * It also takes a write that goes past a server, which may have to wait for a journal, and any
 * request whose item must be vetted (backend/vetting.h). An `ms` that asks whether its CAS token is
 * the lower one has the item inspected first. Each request here waits for its client's earlier
 * requests on the same key, unless both only read.
 */
#pragma once

#include "routing/request.h"

bool slow_path_is_needed(struct request *request, const struct route *route);

/* Uses up the route. The request may be answered before this returns. */
void slow_path_begin(struct request *request, struct route *route);

/* Has a request that is on the slow path routed again, at the end of this pass of the loop. */
void slow_path_defer(struct request *request);

/* Takes the reply to a request that is REQUEST_READING. */
void slow_path_take_reply(struct request *request, const struct reply *reply);
