/*
 * A request that the proxy makes on its own account, and that is routed like a client's: it fails
 * over, is replicated and leaves hints. It is alone in a pipeline of its own, so it waits for no
 * other. Whoever creates one owns it until it is sent, on the worker's thread. It frees itself once
 * it is answered. Its CAS values are the server's own numbers.
 */
#pragma once

#include "routing/pipeline.h"

struct own_request;

/* Gets the answer as a message_callback would. That may be before the request's sender returns. */
typedef void own_request_callback(struct own_request *request, enum outcome outcome,
                                  const struct reply *reply);

struct own_request {
    struct request request;
    struct pipeline pipeline;
    own_request_callback *done;
    void *context;    /* For `done`. */
    uint32_t sent_at; /* By loop_tick(). */
};

/* `value` may lack its terminator. The caller sets `done`. */
struct own_request *own_request_create(struct router *router, pool_scope scope,
                                       const struct command *command, struct slice value);

/* The same, with the command of `message`. */
struct own_request *own_request_copy(struct router *router, pool_scope scope,
                                     const struct message *message);

/* Only for one that was not sent. Accepts NULL. */
void own_request_free(struct own_request *request);

/* A flush_all goes to `server`. For any other command that is NULL. */
void own_request_send(struct own_request *request, struct server *server);

static inline struct own_request *own_request_of(struct message *message)
{
    return CONTAINER_OF(message, struct own_request, request.message);
}
