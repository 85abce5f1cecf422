/*
 * A client's request that takes more than one trip to one server: its key has replicas, is changing
 * owner, or is hot.
 *
 *     a write   joins the key's move
 *     a read    tries the hot cache, and then asks the key's holders in turn. A hit on any but the
 *               primary has the key moved; a plain get does not wait for that
 *
 * A transit is also used to look at the item first: on a stand-in with a leftover mark, to delete
 * it if it is outdated, and for an `ms` that asks whether its CAS token is the lower one.
 *
 * Each waits for the client's earlier requests on its key, unless both only read.
 */
#pragma once

#include "proxy/request.h"
#include "proxy/worker.h"

/* For a request about to be sent, or sent again. If true, the transit will send it, as it always
 * does with `needs_look`. */
bool transit_take_over(struct worker *worker, struct request *request, bool needs_look);

/* For a request with a transit. If true, the transit will deliver it. */
bool transit_take_reply(struct request *request, const struct reply *reply);

/* For a request that is no longer in flight, if its client has transits. */
void transit_end(struct request *request);
