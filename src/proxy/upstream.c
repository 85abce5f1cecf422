#include "proxy/upstream.h"

#include <stdlib.h>

#include "base/memory.h"
#include "net/socket.h"
#include "proxy/delivery.h"
#include "proxy/refill.h"
#include "proxy/router.h"
#include "proxy/step.h"
#include "proxy/transit.h"

static void on_reply(struct link *link, struct message *message, const struct reply *reply)
{
    struct upstream *upstream = CONTAINER_OF(link, struct upstream, link);
    struct worker *worker = upstream->worker;
    if (upstream_is_retired(upstream))
        loop_defer(&worker->loop, &upstream->review);
    if (worker->loop.measures)
        histogram_observe(&link->server->latencies[worker->index],
                          worker->loop.now - message->queued_at);
    if (message->is_step) {
        step_end(worker, message, reply, false);
        return;
    }
    struct request *request = request_of(message);
    router_settle(worker, request);
    if (request->transit == NULL || !transit_take_reply(request, reply))
        delivery_reply(request, reply);
}

/* A quick restart shows no other sign. */
static void on_closed(struct link *link)
{
    refill_open_window(link->server, CONTAINER_OF(link, struct upstream, link)->worker->topology);
}

static bool is_unanswered_write(const struct message *message)
{
    return message->was_sent && (message->traits & TRAIT_WRITES);
}

static bool has_unanswered_write(const struct message *message)
{
    while (message != NULL && !is_unanswered_write(message))
        message = message->next;
    return message != NULL;
}

static void eject(struct server *server, const struct message *message)
{
    server->fences++;
    server->state = SERVER_DOWN;
    for (; message != NULL; message = message->next) {
        if (is_unanswered_write(message) && message->verb != VERB_FLUSH_ALL)
            hints_add(&server->hints, (struct hint){message->key, NO_STAND_IN});
    }
}

static void retry(struct upstream *upstream, struct request *request)
{
    struct worker *worker = upstream->worker;
    const struct message *message = &request->message;
    router_settle(worker, request);
    if (message->verb == VERB_FLUSH_ALL) {
        router_flush(upstream, request);
    } else if (message->was_sent && (message->traits & TRAIT_ONCE)) {
        delivery_fail(request, OUTCOME_UNKNOWN);
    } else if (request->timeouts >= MOST_TIMEOUTS) {
        delivery_fail(request, OUTCOME_NO_SERVER);
    } else {
        worker_count(worker, COUNTER_RETRIES);
        router_send(worker, request, router_choose(worker, message->key, message->traits));
    }
}

static void retry_all(struct upstream *upstream, struct message *message, bool timed_out)
{
    loop_tick(&upstream->worker->loop);
    router_freeze(upstream->worker);
    for (struct message *next; message != NULL; message = next) {
        next = message->next;
        if (message->is_step) {
            step_end(upstream->worker, message, NULL, true);
            continue;
        }
        request_of(message)->timeouts += timed_out;
        retry(upstream, request_of(message));
    }
    router_thaw(upstream->worker);
}

/* Takes every request off the link. `failure` is NULL if it was someone else's link that failed. */
static void evacuate(struct upstream *upstream, const struct link_failure *failure)
{
    struct server *server = upstream->link.server;
    struct commons *commons = upstream->worker->commons;
    struct failure_report report = {.cause = {"another connection to it failed"}};
    struct message *messages = link_abandon(&upstream->link, &report.descriptor);
    bool has_writes = has_unanswered_write(messages);
    bool ejects = failure != NULL ? !failure->is_forgiven : has_writes;
    if (report.descriptor >= 0 && !(ejects && has_writes)) {
        socket_abort(report.descriptor);
        report.descriptor = -1;
    }
    if (ejects)
        eject(server, messages);
    retry_all(upstream, messages, ejects && failure != NULL && failure->kind == COUNTER_TIMEOUTS);
    if (ejects) {
        report.server = server_retain(server);
        report.cause = failure != NULL ? failure->cause : report.cause;
        commons->report_failure(commons, &report);
    }
}

static void on_failure(struct link *link, const struct link_failure *failure)
{
    struct upstream *upstream = CONTAINER_OF(link, struct upstream, link);
    worker_count(upstream->worker, failure->kind);
    if (failure->is_forgiven && (failure->went_stale || failure->kind == COUNTER_CONNECTIONS_LOST))
        on_closed(link);
    evacuate(upstream, failure);
    if (upstream_is_retired(upstream))
        loop_defer(&upstream->worker->loop, &upstream->review);
}

static void review(struct task *task)
{
    struct upstream *upstream = CONTAINER_OF(task, struct upstream, review);
    bool is_retired = upstream_is_retired(upstream);
    /* Nobody would release a retired link that is held. */
    if (is_retired ? upstream->link.held : !server_state_takes_requests(upstream->seen))
        evacuate(upstream, NULL);
    if (is_retired && link_is_idle(&upstream->link))
        upstream_destroy(upstream);
}

void upstream_note_state(struct upstream *upstream, enum server_state state)
{
    struct worker *worker = upstream->worker;
    if (server_state_takes_requests(state) != server_state_takes_requests(upstream->seen)) {
        worker->epoch++;
        loop_defer(&worker->loop, &upstream->review);
    }
    upstream->seen = state;
    link_hold(&upstream->link, state != SERVER_UP);
}

bool upstream_pin_if_out(struct upstream *upstream)
{
    struct server *server = upstream->link.server;
    if (upstream_observe(upstream))
        return false;
    server->detours++;
    if (!upstream_observe(upstream))
        return true;
    server->detours--;
    return false;
}

struct upstream *upstream_create(struct worker *worker, struct server *server)
{
    static const struct link_handlers handlers = {on_reply, on_failure, .closed = on_closed};
    struct upstream *upstream = memory_zeroed(1, sizeof *upstream);
    link_init(&upstream->link, &worker->loop, server_retain(server), &handlers);
    upstream->worker = worker;
    upstream->seen = SERVER_UP;
    upstream->review.run = review;
    upstream_observe(upstream);
    return upstream;
}

void upstream_retire(struct upstream *upstream)
{
    list_append(&upstream->worker->retired, &upstream->node);
    loop_defer(&upstream->worker->loop, &upstream->review);
}

void upstream_destroy(struct upstream *upstream)
{
    struct message *message = link_abandon(&upstream->link, NULL);
    for (struct message *next; message != NULL; message = next) {
        next = message->next;
        if (message->is_step) {
            step_end(upstream->worker, message, NULL, true);
            continue;
        }
        router_settle(upstream->worker, request_of(message));
        delivery_fail(request_of(message), OUTCOME_NO_SERVER);
    }
    task_cancel(&upstream->review);
    list_remove(&upstream->node);
    server_release(upstream->link.server);
    free(upstream);
}
