#include "routing/slow_path.h"

#include "backend/own_commands.h"
#include "backend/passage.h"
#include "backend/vetting.h"
#include "routing/order.h"

#define LONGEST_WAIT_FOR_WRITES_MS SECOND_MS

static struct router *router_of(const struct request *request)
{
    return request->pipeline->router;
}

/* A copy made under a key lock of earlier layouts could undo a write that takes no lock. */
static bool may_race_locks(struct thread_context *thread, const struct message *message)
{
    thread->may_race_locks = thread->may_race_locks && thread->cluster->key_locks > 0 &&
                             !thread_layouts_are_settled(thread);
    return thread->may_race_locks && !thread_key_is_settled(thread, message->scope, message->key);
}

static bool is_hot(const struct thread_context *thread, struct slice key)
{
    return hot_keys_is_hot(&thread->hot_keys, cluster_hash(thread->cluster, key));
}

static uint64_t hash_of_key(const struct request *request)
{
    return cluster_hash(router_of(request)->thread->cluster, request->message.key);
}

/* A read that is sent again must not wait for later writes of its own client. */
static struct write_ticket earlier_write(const struct request *request, uint64_t hash)
{
    return request == request->pipeline->last
               ? open_writes_latest(request_open_writes(request), hash)
               : (struct write_ticket){0};
}

bool slow_path_is_needed(struct request *request, const struct route *route)
{
    struct thread_context *thread = router_of(request)->thread;
    struct slice key = request->message.key;
    return route->kind == ROUTE_SEVERAL || request->message.orders_cas ||
           route_needs_vetting(route) || route->is_pinned ||
           (may_race_locks(thread, &request->message) && request_writes(request)) ||
           (!request_writes(request) && thread->topology->has_hot_cache &&
            topology_pool_of(thread->topology, route->scope, key)->hot_cache_ttl > 0 &&
            is_hot(thread, key)) ||
           (router_of(request)->slow_writes > 0 && !request_writes(request) &&
            earlier_write(request, hash_of_key(request)).tag != 0) ||
           (order_may_matter(request) && order_must_wait(request));
}

void slow_path_defer(struct request *request)
{
    request_enter(request, REQUEST_DEFERRED);
    loop_defer(&router_of(request)->thread->loop, &request->slow_path->resume);
}

static void replicate(struct request *request)
{
    request_enter(request, REQUEST_IN_REPLICATOR);
    replicator_submit(router_of(request)->replicator, &request->message);
}

/* Inspecting the item first */

static enum cas_order order_of(const struct message *message, const struct server *server,
                               const struct reply *item)
{
    uint64_t theirs = cas_in_reply(item) + server->cas_offset;
    uint64_t ours = meta_number(message_command(message).arguments, 'C');
    return ours < theirs ? CAS_ORDER_LOWER : ours > theirs ? CAS_ORDER_HIGHER : CAS_ORDER_KEPT;
}

static void go_on_after_look(struct request *request, bool is_answered)
{
    if (!is_answered && ++request->timeouts > MOST_TIMEOUTS)
        request_answer(request, OUTCOME_NO_SERVER, NULL);
    else
        slow_path_defer(request);
}

static void on_inspected(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct request *request = message->context;
    request->message.cas_order = own_found_item(reply)
                                     ? order_of(&request->message, message->server, reply)
                                     : CAS_ORDER_BY_OFFSET;
    request->slow_path->inspected_server = outcome == OUTCOME_ANSWERED ? message->server->id : 0;
    go_on_after_look(request, outcome == OUTCOME_ANSWERED);
}

/* If the request has to wait for a look at the primary's item, uses up the route and says so. */
static bool inspect_first(struct request *request, struct route *route)
{
    struct router *router = router_of(request);
    struct slice key = request->message.key;
    const struct holder *primary = route_holders(route, router->backends, key)->primary;
    if (primary == NULL || primary->server->id == request->slow_path->inspected_server)
        return false;
    route_release(route);
    request_enter(request, REQUEST_INSPECTING);
    backends_send(router->backends, primary->server,
                  own_inspect(&router->thread->loop.blocks, key, primary->server), on_inspected,
                  request);
    return true;
}

static void on_vetted_for_write(void *context, const struct vetting_result *result)
{
    struct request *request = context;
    request->slow_path->vetted_server = result->age != AGE_UNKNOWN ? result->server->id : 0;
    go_on_after_look(request, result->age != AGE_UNKNOWN);
}

/* The same for a write that would give an outdated item a new CAS value, or show it. */
static bool vet_first(struct request *request, struct route *route)
{
    struct backends *backends = router_of(request)->backends;
    struct slow_path *path = request->slow_path;
    const struct holder *primary = route->holders.primary;
    if ((request->message.traits & TRAIT_OVERWRITES) ||
        (primary->server->id == path->vetted_server && path->epoch == backends->epoch)) {
        vetting_add_marks(backends, &route->holders, primary);
        return false;
    }
    path->epoch = backends->epoch;
    request_enter(request, REQUEST_INSPECTING);
    vetting_for_write(backends, &route->holders, primary, request->message.key, on_vetted_for_write,
                      request);
    route_release(route);
    return true;
}

/* Reading */

static void on_vetted_for_read(void *context, const struct vetting_result *result)
{
    struct slow_path *path = ((struct request *)context)->slow_path;
    path->is_outdated = result->age == AGE_UNKNOWN || result->age == AGE_OUTDATED;
}

static void ask_holder(struct request *request)
{
    struct router *router = router_of(request);
    struct slow_path *path = request->slow_path;
    const struct holder *holder = path->read.asked;
    if (holder == path->holders->primary && holder != path->holders->list)
        counters_increment(router->thread->counters, COUNTER_FAILOVERS);
    struct backend *backend = backends_find(router->backends, holder->server);
    path->is_outdated = holder->needs_vetting;
    if (holder->needs_vetting)
        vetting_for_read(router->backends, path->holders, holder, request->message.key,
                         on_vetted_for_read, request, &path->vetting);
    request_send(request, backend, REQUEST_READING);
}

static void read_from_holders(struct request *request, const struct holders *found,
                              enum read_reach reach)
{
    struct router *router = router_of(request);
    struct slow_path *path = request->slow_path;
    request_forget_holders(request);
    path->holders =
        holders_copy(blocks_take(&router->thread->loop.blocks, holders_size(found)), found);
    path->read = (struct read_through){router->replicator, &router->warming, reach};
    if (read_through_begin(&path->read, path->holders, &request->message))
        ask_holder(request);
    else
        request_answer(request, OUTCOME_NO_SERVER, NULL);
}

/* Other reads show or change what only the primary has, and a secondary may lag an early reply. */
static enum read_reach reach_of(const struct pool_config *pool, bool is_plain, bool is_hot_read)
{
    if (is_hot_read && pool->hot_spread)
        return REACH_ALL;
    return is_plain && pool->replicas > 1 && pool->read_from == READ_FROM_REPLICAS &&
                   !pool_replies_early(pool)
               ? REACH_OWN_ZONE
               : REACH_PRIMARY;
}

/* The route of a read pins nothing, so it needs no release. */
static void start_read(struct request *request, struct route *route)
{
    struct router *router = router_of(request);
    struct message *message = &request->message;
    const struct holders *holders = route_holders(route, router->backends, message->key);
    /* The epoch is noted first, since what follows may see a holder fail. */
    request->slow_path->epoch = router->backends->epoch;
    if (!refill_check(&router->refill, router->replicator, holders, message->key)) {
        replicate(request);
        return;
    }
    const struct pool_config *pool = holders->pool;
    bool is_plain = hot_cache_suits(message);
    bool is_hot_read = (pool->hot_cache_ttl > 0 || pool->hot_spread) && is_plain &&
                       is_hot(router->thread, message->key);
    if (is_hot_read && pool->hot_cache_ttl > 0 && !request->slow_path->skips_hot_cache) {
        /* The hot cache fetches from the primary only. */
        if (holders->primary != NULL)
            warming_note_hit(&router->warming, router->replicator, holders, message->key,
                             holders->primary, REACH_PRIMARY);
        request_enter(request, REQUEST_IN_HOT_CACHE);
        if (hot_cache_take(&router->hot_cache, holders->primary, message))
            return;
    }
    read_from_holders(request, holders, reach_of(pool, is_plain, is_hot_read));
}

void slow_path_take_reply(struct request *request, const struct reply *reply)
{
    struct router *router = router_of(request);
    struct slow_path *path = request->slow_path;
    bool hides = path->is_outdated && reply_is_hit(reply);
    reply = hides ? NULL : reply;
    switch (read_through_judge(&path->read, path->holders, path->epoch == router->backends->epoch,
                               &request->message, reply)) {
    case READ_DELIVER:
        request_answer(request, hides ? OUTCOME_OUTDATED : OUTCOME_ANSWERED, reply);
        break;
    case READ_ASK_NEXT:
        ask_holder(request);
        break;
    case READ_UNDER_LOCK:
        replicate(request);
        break;
    case READ_ROUTE_AGAIN:
        slow_path_defer(request);
        break;
    }
}

/* Starting */

static enum passage passage_for(struct request *request, const struct route *route)
{
    return route->backend != NULL && route->is_pinned && message_is_conditional(&request->message)
               ? passage_of(&router_of(request)->replicator->journal, &route->holders)
               : PASSAGE_ALLOWED;
}

/* A value that came before its gate would not count. One that has waited too long goes nowhere. */
static bool awaits_fleet(struct request *request, struct route *route, enum passage passage)
{
    struct slow_path *path = request->slow_path;
    if (route->backend == NULL || !route->is_pinned || !journal_is_needed(&route->holders) ||
        (passage == PASSAGE_ALLOWED &&
         journal_is_ready(&router_of(request)->replicator->journal, &route->holders)))
        return false;
    if (path->journal_deadline == 0)
        path->journal_deadline = clock_milliseconds() + journal_patience(route->holders.pool);
    if (clock_milliseconds() < path->journal_deadline && !journal_lacks_room(&route->holders))
        return true;
    route->backend = NULL;
    route->holders.primary = NULL;
    return false;
}

static void start_write(struct request *request, struct route *route)
{
    struct thread_context *thread = router_of(request)->thread;
    if (request->message.orders_cas && inspect_first(request, route))
        return;
    enum passage passage = passage_for(request, route);
    if (route->kind == ROUTE_SEVERAL) {
        replicate(request);
    } else if (passage == PASSAGE_REFUSED) {
        route_release(route);
        request_answer(request, OUTCOME_CUT_OFF, NULL);
    } else if (may_race_locks(thread, &request->message) || awaits_fleet(request, route, passage)) {
        route_release(route);
        request_enter(request, REQUEST_DEFERRED);
        loop_defer_patiently(&thread->loop, &request->slow_path->resume);
    } else if (!route_needs_vetting(route) || !vet_first(request, route)) {
        request_follow_route(request, route);
    }
}

static bool awaits_earlier_write(const struct request *request)
{
    const struct thread_context *thread = router_of(request)->thread;
    const struct message *message = &request->message;
    if (request_writes(request) || request->slow_path->ticket.tag == 0)
        return false;
    uint64_t timeout = topology_pool_of(thread->topology, message->scope, message->key)->timeout;
    return open_writes_hold_up(request_open_writes(request), request->slow_path->ticket,
                               MIN(timeout, LONGEST_WAIT_FOR_WRITES_MS));
}

/* A write of this worker wakes the read as it ends. Another worker's has to be watched. */
static void wait_for_write(struct request *request)
{
    struct router *router = router_of(request);
    request_enter(request, REQUEST_DEFERRED);
    list_append(&router->waiting_reads, &request->slow_path->waiting_node);
    if (router->thread->cluster->worker_count > 1)
        loop_defer_briefly(&router->thread->loop, &request->slow_path->resume);
    else
        loop_defer_patiently(&router->thread->loop, &request->slow_path->resume);
}

/* Returns false if the request has to wait, or has been answered instead. */
static bool may_start(struct request *request)
{
    struct loop *loop = &router_of(request)->thread->loop;
    if (order_must_wait(request)) {
        request_enter(request, REQUEST_BLOCKED);
    } else if (loop->stopping) {
        request_answer(request, OUTCOME_NO_SERVER, NULL);
    } else if (awaits_earlier_write(request)) {
        wait_for_write(request);
    } else {
        return true;
    }
    return false;
}

static void list_write(struct request *request)
{
    struct pipeline *pipeline = request->pipeline;
    struct write_ticket *ticket = &request->slow_path->ticket;
    *ticket = open_writes_begin(request_open_writes(request), hash_of_key(request),
                                router_of(request)->thread->index);
    if (ticket->tag != 0 && request == pipeline->last)
        pipeline->last_unlisted = pipeline->earlier_unlisted;
}

/* Reads with a side effect, such as gat, go the way of writes. */
static void start(struct request *request, struct route *route)
{
    if (request_writes(request) && request->slow_path->ticket.tag == 0)
        list_write(request);
    (request_writes(request) ? start_write : start_read)(request, route);
}

static void resume(struct task *task)
{
    struct request *request = CONTAINER_OF(task, struct slow_path, resume)->request;
    struct route route;
    list_remove(&request->slow_path->waiting_node);
    if (!may_start(request))
        return;
    route_find(&route, router_of(request)->backends, request->message.scope, request->message.key,
               request->message.traits);
    start(request, &route);
}

/* A write that waits for its client's lock on another server must not hold up others' reads. */
static void take_ticket(struct request *request)
{
    struct router *router = router_of(request);
    struct pipeline *pipeline = request->pipeline;
    if (!request_writes(request)) {
        uint64_t hash = hash_of_key(request);
        warming_expect(&router->warming, hash);
        request->slow_path->ticket = earlier_write(request, hash);
        return;
    }
    router->slow_writes++;
    if (pipeline->named_locks + pipeline->adds + pipeline->releases == 0 ||
        !order_must_wait(request))
        list_write(request);
}

void slow_path_begin(struct request *request, struct route *route)
{
    struct router *router = router_of(request);
    request->slow_path = blocks_take(&router->thread->loop.blocks, sizeof *request->slow_path);
    *request->slow_path = (struct slow_path){{.run = resume}, .request = request};
    request->pipeline->slow_paths++;
    take_ticket(request);
    if (router->backends->is_frozen) {
        slow_path_defer(request);
    } else if (may_start(request)) {
        start(request, route);
        return;
    }
    route_release(route);
}
