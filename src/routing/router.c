#include "routing/router.h"

#include <stdlib.h>

#include "routing/order.h"
#include "routing/slow_path.h"

void router_init(struct router *router, struct backends *backends, struct replicator *replicator)
{
    router->thread = backends->thread;
    router->backends = backends;
    router->replicator = replicator;
    list_init(&router->waiting_reads);
    hot_cache_init(&router->hot_cache, backends);
}

void router_maintain(struct router *router)
{
    hot_cache_trim(&router->hot_cache);
    journal_trim(&router->replicator->journal);
    refill_close_windows(router->thread->topology);
}

void router_destroy(struct router *router)
{
    hot_cache_trim(&router->hot_cache);
    journal_trim(&router->replicator->journal);
    free(router->refill.checked);
    free(router->warming.keys);
}

bool router_route(struct pipeline *pipeline, bool has_in_flight, struct slice key, uint8_t traits,
                  struct route *route)
{
    struct backends *backends = pipeline->router->backends;
    route_find(route, backends, pipeline->scope, key, traits);
    if (pipeline->epoch != backends->epoch && has_in_flight) {
        route_release(route);
        return false;
    }
    pipeline->epoch = backends->epoch;
    hot_keys_count(&backends->thread->hot_keys, key);
    return true;
}

static void retry(struct request *request, bool timed_out)
{
    const struct message *message = &request->message;
    request->timeouts += timed_out;
    request->failed_server = message->server != NULL ? message->server->id : 0;
    if (message->verb == VERB_FLUSH_ALL) {
        router_flush(request, message->server);
    } else if (message->was_sent && (message->traits & TRAIT_ONCE)) {
        request_answer(request, OUTCOME_UNKNOWN, NULL);
    } else if (request->timeouts >= MOST_TIMEOUTS) {
        if (message_deletes(message))
            backends_hint_if_out(request->pipeline->router->backends, message->server, message->key,
                                 NULL);
        request_answer(request, OUTCOME_NO_SERVER, NULL);
    } else {
        counters_increment(request->pipeline->router->thread->counters, COUNTER_RETRIES);
        router_resend(request);
    }
}

static void on_synced(void *request, enum journal_result result)
{
    request_answer(request, result != JOURNAL_FAILED ? OUTCOME_ANSWERED : OUTCOME_UNKNOWN, NULL);
}

/* A flush_all has removed a fleet's record from its server, or must be put in that record. */
static void answer_flush(struct request *request, const struct reply *reply)
{
    struct router *router = request->pipeline->router;
    if (router->thread->topology->has_fleet && (reply == NULL || reply->kind == REPLY_OK))
        journal_await_sync(&router->replicator->journal, on_synced, request);
    else
        request_answer(request, OUTCOME_ANSWERED, reply);
}

/* Every request comes back here: from a connection, from the hot cache or from the replicator. */
static void on_done(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct request *request = CONTAINER_OF(message, struct request, message);
    if (request->failover != NULL && outcome == OUTCOME_ANSWERED) {
        request_take_failover_reply(request, reply);
        return;
    }
    request_leave_connection(request);
    if (outcome == OUTCOME_LOST || outcome == OUTCOME_TIMED_OUT) {
        retry(request, outcome == OUTCOME_TIMED_OUT);
    } else if (outcome == OUTCOME_DECLINED) {
        request->slow_path->skips_hot_cache = true;
        slow_path_defer(request);
    } else if (outcome == OUTCOME_ANSWERED && request->state == REQUEST_READING) {
        slow_path_take_reply(request, reply);
    } else if (outcome == OUTCOME_ANSWERED && message->verb == VERB_FLUSH_ALL) {
        answer_flush(request, reply);
    } else {
        request_answer(request, outcome, reply);
    }
}

void router_send(struct request *request, struct route *route)
{
    request->message.done = on_done;
    order_enter(request);
    if (slow_path_is_needed(request, route))
        slow_path_begin(request, route);
    else
        request_follow_route(request, route);
}

void router_resend(struct request *request)
{
    struct route route;
    if (request->slow_path != NULL) {
        slow_path_defer(request);
        return;
    }
    route_find(&route, request->pipeline->router->backends, request->message.scope,
               request->message.key, request->message.traits);
    router_send(request, &route);
}

void router_flush(struct request *request, struct server *server)
{
    struct backends *backends = request->pipeline->router->backends;
    request->message.done = on_done;
    if (backends->thread->loop.stopping) {
        request_answer(request, OUTCOME_NO_SERVER, NULL);
    } else if (backends_hint_if_out(backends, server, SLICE(""), &request->message)) {
        answer_flush(request, NULL);
    } else {
        request_enter(request, REQUEST_SENT);
        connection_send(&backends_find(backends, server)->connection, &request->message);
    }
}
