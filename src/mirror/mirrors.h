/*
 * Gives a pool's mirrors their copies of clients' commands. The worker owns this, and the client
 * code calls it on that thread. A copy is made once the command has been answered, and is a request
 * of the proxy's own: no client waits for it, and it is never mirrored again.
 */
#pragma once

#include "routing/pipeline.h"

struct mirrors {
    struct router *router;
    struct list links; /* Each is made when it is first needed, and outlasts reloads. */
};

void mirrors_init(struct mirrors *mirrors, struct router *router);

/* Call a few times a second. */
void mirrors_maintain(struct mirrors *mirrors);

/* Call once the loop has stopped and run its last tasks. */
void mirrors_destroy(struct mirrors *mirrors);

/* Takes the answer to a client's command on one key, which took that many microseconds. */
void mirrors_take_answer(struct mirrors *mirrors, const struct message *message,
                         enum outcome outcome, const struct reply *reply, uint32_t duration);

/* Call as a client's flush_all begins. */
void mirrors_flush(struct mirrors *mirrors, pool_scope scope, int32_t delay);
