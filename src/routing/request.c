#include "routing/request.h"

/* Its block ends with the last of the holders. */
struct failover {
    struct topology *topology; /* One reference. */
    struct holders holders;
};

static struct thread_context *thread_of(const struct request *request)
{
    return request->pipeline->router->thread;
}

void request_enter(struct request *request, enum request_state state)
{
    if (request->slow_path != NULL) {
        request->pipeline->blocked +=
            (state == REQUEST_BLOCKED) - (request->state == REQUEST_BLOCKED);
        if (!(request->message.traits & TRAIT_OVERWRITES))
            request->pipeline->updates +=
                (state == REQUEST_IN_REPLICATOR) - (request->state == REQUEST_IN_REPLICATOR);
    }
    request->state = (uint8_t)state;
}

bool request_must_wait(const struct request *request)
{
    const struct request *earlier = request->pipeline->first;
    if (!request_writes(request) &&
        (int32_t)(request->pipeline->last_write - earlier->sequence) < 0)
        return false;
    for (; earlier != request; earlier = earlier->next) {
        if (earlier->state != REQUEST_IDLE &&
            (request_writes(earlier) || request_writes(request)) &&
            slice_equal(earlier->message.key, request->message.key))
            return true;
    }
    return false;
}

void request_send(struct request *request, struct backend *backend, enum request_state state)
{
    if (backend == NULL) {
        request_leave_connection(request);
        request_answer(request, OUTCOME_NO_SERVER, NULL);
        return;
    }
    request_enter(request, state);
    request->work_stamp = thread_begin_work(backend->owner->thread);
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
    request->failover->topology = topology_retain(thread->topology);
    holders_copy(&request->failover->holders, &route->holders);
    request->message.lifetime_cap = (uint32_t)(route->holders.pool->failover_ttl / SECOND_MS);
}

void request_follow_route(struct request *request, const struct route *route)
{
    request->message.lifetime_cap = 0;
    if (route->kind == ROUTE_FAILOVER)
        fail_over(request, route);
    request_send(request, route->backend, REQUEST_SENT);
}

static void leave_hints(struct request *request)
{
    struct failover *failover = request->failover;
    holders_leave_hints(&failover->holders, request->message.key);
    holders_unpin(&failover->holders);
    topology_release(failover->topology);
    blocks_give(&thread_of(request)->loop.blocks, failover, failover_size(&failover->holders));
    request->failover = NULL;
}

void request_leave_connection(struct request *request)
{
    if (request->work_stamp != 0)
        thread_end_work(thread_of(request), request->work_stamp);
    request->work_stamp = 0;
    if (request->failover != NULL)
        leave_hints(request);
}

void request_forget_holders(struct request *request)
{
    struct holders *holders = request->slow_path->holders;
    if (holders != NULL)
        blocks_give(&thread_of(request)->loop.blocks, holders, holders_size(holders));
    request->slow_path->holders = NULL;
}

static void leave_slow_path(struct request *request)
{
    struct pipeline *pipeline = request->pipeline;
    struct loop *loop = &thread_of(request)->loop;
    if (request->slow_path != NULL) {
        request_forget_holders(request);
        blocks_give(&loop->blocks, request->slow_path, sizeof *request->slow_path);
        request->slow_path = NULL;
        pipeline->slow_paths--;
    }
    for (struct request *later = request->next; later != NULL && pipeline->blocked > 0;
         later = later->next) {
        if (later->state != REQUEST_BLOCKED ||
            !slice_equal(later->message.key, request->message.key))
            continue;
        request_enter(later, REQUEST_DEFERRED);
        loop_defer(loop, &later->slow_path->resume);
        if (request_writes(later))
            break;
    }
}

void request_answer(struct request *request, enum outcome outcome, const struct reply *reply)
{
    struct pipeline *pipeline = request->pipeline;
    request_enter(request, REQUEST_IDLE);
    if (pipeline->slow_paths > 0)
        leave_slow_path(request);
    if (request_writes(request) && thread_of(request)->topology->has_hot_cache)
        hot_cache_note_write(&pipeline->router->hot_cache, request->message.key);
    pipeline->answered(request, outcome, reply);
}
