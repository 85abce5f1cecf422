#include "routing/own_request.h"

#include "routing/router.h"

void own_request_free(struct own_request *request)
{
    if (request != NULL)
        message_free(&request->pipeline.router->thread->loop.blocks, &request->request.message);
}

static void on_answered(struct request *request, enum outcome outcome, const struct reply *reply)
{
    struct own_request *own = own_request_of(&request->message);
    own->done(own, outcome, reply);
    own_request_free(own);
}

struct own_request *own_request_create(struct router *router, pool_scope scope,
                                       const struct command *command, struct slice value)
{
    struct message *message =
        message_create(&router->thread->loop.blocks, sizeof(struct own_request), command, value);
    struct own_request *own = own_request_of(message);
    message_keep_tokens(message);
    own->pipeline = (struct pipeline){router, on_answered, scope, true};
    pipeline_append(&own->pipeline, &own->request);
    return own;
}

struct own_request *own_request_copy(struct router *router, pool_scope scope,
                                     const struct message *message)
{
    struct command command = message_command(message);
    return own_request_create(router, scope, &command, message_value(message));
}

void own_request_send(struct own_request *request, struct server *server)
{
    const struct loop *loop = &request->pipeline.router->thread->loop;
    request->sent_at = loop->now;
    if (loop->stopping)
        on_answered(&request->request, OUTCOME_NO_SERVER, NULL);
    else if (server != NULL)
        router_flush(&request->request, server);
    else
        router_resend(&request->request);
}
