#include "routing/request.h"

#include "backend/vetting.h"
#include "routing/order.h"

/* Its block ends with the last of the holders. */
struct failover {
    struct topology *topology;           /* One reference. */
    struct journal_write *journal_write; /* In a fleet, it is set until the journal calls back. */
    bool has_server;
    bool is_journalled;
    bool has_journal_failed;
    struct reply reply; /* One that waits for the journal. If it has a length, it is a block. */
    bool is_answered;
    struct holders holders;
};

static struct thread_context *thread_of(const struct request *request)
{
    return request->pipeline->router->thread;
}

void request_send(struct request *request, struct backend *backend, enum request_state state)
{
    if (backend == NULL) {
        request_leave_connection(request);
        request_answer(request, OUTCOME_NO_SERVER, NULL);
        return;
    }
    request_enter(request, state);
    thread_begin_work(backend->owner->thread, &request->message.work);
    connection_send(&backend->connection, &request->message);
}

static size_t failover_size(const struct holders *holders)
{
    return offsetof(struct failover, holders) + holders_size(holders);
}

static void fail_over(struct request *request, const struct route *route)
{
    struct thread_context *thread = thread_of(request);
    counters_add(thread->counters, COUNTER_FAILOVERS, route->backend != NULL);
    if (!route->is_pinned)
        return;
    request->failover = blocks_take(&thread->loop.blocks, failover_size(&route->holders));
    struct failover *failover = memset(request->failover, 0, offsetof(struct failover, holders));
    failover->topology = topology_retain(thread->topology);
    failover->has_server = route->backend != NULL;
    holders_copy(&failover->holders, &route->holders);
    request->message.lifetime_cap = (uint32_t)(route->holders.pool->failover_ttl / SECOND_MS);
    if (!journal_is_needed(&route->holders))
        return;
    const struct message *message = &request->message;
    failover->journal_write = journal_begin(
        &request->pipeline->router->replicator->journal, thread->topology, &route->holders,
        message->key, (message->traits & TRAIT_OVERWRITES) || message_adds(message));
    request->message.lifetime_cap = journal_lifetime(failover->journal_write);
}

static void answer_after_journal(struct request *request, const struct reply *reply)
{
    bool has_failed = request->failover->has_journal_failed;
    request_leave_connection(request);
    request_answer(request, has_failed ? OUTCOME_UNKNOWN : OUTCOME_ANSWERED,
                   has_failed ? NULL : reply);
}

static void on_journalled(void *context, enum journal_result result)
{
    bool is_done = result != JOURNAL_FAILED;
    struct request *request = context;
    struct failover *failover = request->failover;
    struct blocks *blocks = &thread_of(request)->loop.blocks;
    struct reply reply = failover->reply;
    journal_end(failover->journal_write);
    failover->journal_write = NULL;
    failover->is_journalled = is_done;
    failover->has_journal_failed = !is_done;
    if (failover->is_answered)
        answer_after_journal(request, reply.length > 0 ? &reply : NULL);
    if (reply.length > 0)
        blocks_give(blocks, (char *)reply.line.data, reply.length);
}

void request_take_failover_reply(struct request *request, const struct reply *reply)
{
    struct failover *failover = request->failover;
    failover->is_answered = true;
    if (failover->journal_write == NULL) {
        answer_after_journal(request, reply);
    } else if (reply != NULL) {
        char *copy = blocks_take(&thread_of(request)->loop.blocks, reply->length);
        slice_put(copy, reply_bytes(reply));
        failover->reply =
            (struct reply){reply->kind, {copy, reply->line.length}, {copy, 0}, reply->length};
    }
}

void request_follow_route(struct request *request, const struct route *route)
{
    request->message.lifetime_cap = 0;
    if (route->kind == ROUTE_FAILOVER)
        fail_over(request, route);
    struct journal_write *journal_write =
        request->failover != NULL ? request->failover->journal_write : NULL;
    request_send(request, route->backend, REQUEST_SENT);
    if (journal_write != NULL)
        journal_check(journal_write, on_journalled, request);
}

static void leave_hints(struct request *request)
{
    struct failover *failover = request->failover;
    bool may_have_run =
        failover->has_server && (failover->is_answered || request->message.was_sent);
    if (failover->journal_write != NULL)
        journal_end(failover->journal_write);
    if (!failover->is_journalled && (may_have_run || message_invalidates(&request->message)))
        holders_leave_hints(&failover->holders, request->message.key);
    holders_unpin(&failover->holders);
    topology_release(failover->topology);
    blocks_give(&thread_of(request)->loop.blocks, failover, failover_size(&failover->holders));
    request->failover = NULL;
}

void request_leave_connection(struct request *request)
{
    if (request->message.work.stamp != 0)
        thread_end_work(thread_of(request), &request->message.work);
    if (request->failover != NULL)
        leave_hints(request);
    if (request->slow_path != NULL)
        vetting_cancel(&request->slow_path->vetting);
}

void request_forget_holders(struct request *request)
{
    struct holders *holders = request->slow_path->holders;
    if (holders != NULL)
        blocks_give(&thread_of(request)->loop.blocks, holders, holders_size(holders));
    request->slow_path->holders = NULL;
}

static void end_open_write(const struct request *request)
{
    struct router *router = request->pipeline->router;
    struct write_ticket ticket = request->slow_path->ticket;
    open_writes_end(request_open_writes(request), ticket);
    router->slow_writes--;
    LIST_EACH (node, &router->waiting_reads) {
        struct slow_path *read = CONTAINER_OF(node, struct slow_path, waiting_node);
        if (read->ticket.tag == ticket.tag)
            loop_defer(&router->thread->loop, &read->resume);
    }
}

static void leave_slow_path(struct request *request)
{
    struct pipeline *pipeline = request->pipeline;
    struct thread_context *thread = thread_of(request);
    if (request_writes(request))
        end_open_write(request);
    request_forget_holders(request);
    blocks_give(&thread->loop.blocks, request->slow_path, sizeof *request->slow_path);
    request->slow_path = NULL;
    pipeline->slow_paths--;
}

void request_answer(struct request *request, enum outcome outcome, const struct reply *reply)
{
    struct pipeline *pipeline = request->pipeline;
    request_enter(request, REQUEST_IDLE);
    if (request->slow_path != NULL)
        leave_slow_path(request);
    if (pipeline->blocked > 0 || request->lock_use != 0)
        order_leave(request);
    if (request_writes(request) && thread_of(request)->topology->has_hot_cache)
        hot_cache_note_write(&pipeline->router->hot_cache, request->message.key);
    pipeline->answered(request, outcome, reply);
}
