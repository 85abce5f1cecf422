/*
 * Gets clients' requests to servers and their answers back. A request goes to the first live server
 * of its key's preference list, and is routed again if that connection fails. Anything more is left
 * to routing/slow_path.h. The client code calls it, on the worker's thread, and keeps owning the
 * requests.
 */
#pragma once

#include "routing/request.h"

/* `router` must be zeroed. */
void router_init(struct router *router, struct backends *backends, struct replicator *replicator);

/* Call a few times a second. */
void router_maintain(struct router *router);

/* Call once the loop has stopped and run its last tasks. */
void router_destroy(struct router *router);

/*
 * Finds the route for a pipeline's next request. Returns false if routes have changed while
 * `has_in_flight`: the request must wait, or a retry of an earlier one could land after it.
 */
bool router_route(struct pipeline *pipeline, bool has_in_flight, struct slice key, uint8_t traits,
                  struct route *route);

/* Uses up the route. The request must be in a pipeline, and may be answered before this returns. */
void router_send(struct request *request, struct route *route);

/* Routes a request that was sent before, and sends it again. */
void router_resend(struct request *request);

/* Sends a flush_all to one server, or leaves it as a hint and answers it at once. */
void router_flush(struct request *request, struct server *server);
