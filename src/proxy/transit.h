/*
 * A client's request for a key whose owner differs between layouts.
 *
 *     a read    goes to the owner. If it misses: move the key and ask again; then, while a change
 *               is only announced, ask the future owner
 *     a set     goes to the owner, and the old copy is discarded before the client hears of it
 *     a write   of any other kind moves the key and then goes to the owner
 *
 * While a change is announced, every write ends by discarding the future owner's copy.
 *
 * These take several round trips, so each waits for the client's earlier requests on its key.
 */
#pragma once

#include "proxy/request.h"
#include "proxy/worker.h"

/* For a request about to be sent, or sent again. If true, the transit will send it. */
bool transit_take_over(struct worker *worker, struct request *request);

/* For a request with a transit. If true, the transit will deliver it. */
bool transit_take_reply(struct request *request, struct server *server, const struct reply *reply);

/* For a request with a transit, when it is no longer in flight. */
void transit_end(struct request *request);
