#include "proxy/transit.h"

#include "protocol/meta.h"
#include "proxy/delivery.h"
#include "proxy/move.h"
#include "proxy/router.h"

/* Seconds; memcached may end a lifetime up to one early. */
#define SHORTEST_LIFETIME 2

struct transit {
    struct task start;
    struct request *request;
    struct topology *topology; /* one reference: that by which it was last sent; or NULL */
    bool is_waiting;           /* for an earlier request */
    bool has_moved;
    bool has_discarded;
    bool has_asked_ahead;
    struct reply reply; /* of a write, kept while it sweeps; its bytes are a block */
};

static struct worker *worker_of(const struct request *request)
{
    return request->client->worker;
}

/* Reads with a side effect, such as gat, go the way of writes. */
static bool writes(const struct request *request)
{
    return request->message.traits & TRAIT_WRITES;
}

static struct holders holders_ahead(const struct topology *topology, struct slice key)
{
    struct holders holders = {0};
    if (topology->others.announced.config != NULL)
        holders_add(&holders, topology, &topology->others.announced, key);
    return holders;
}

static bool has_another(const struct holders *holders, const struct topology *topology,
                        struct slice key)
{
    return holders->count > 1 ||
           (holders->count == 1 && holders->servers[0] != layout_owner(&topology->current, key));
}

static bool may_be_behind(const struct topology *topology, struct slice key)
{
    struct holders holders = holders_of_formers(topology, key);
    return has_another(&holders, topology, key);
}

static bool may_be_ahead(const struct topology *topology, struct slice key)
{
    struct holders holders = holders_ahead(topology, key);
    return has_another(&holders, topology, key);
}

static void send_by(struct request *request, struct route route)
{
    struct transit *transit = request->transit;
    topology_release(transit->topology);
    transit->topology = topology_retain(worker_of(request)->topology);
    router_forward(worker_of(request), request, route);
}

static void after_move(void *context, enum move_result result)
{
    struct request *request = context;
    struct worker *worker = worker_of(request);
    if (result == MOVE_FAILED) {
        delivery_fail(request, FAILURE_NO_SERVER);
        return;
    }
    uint32_t epoch = worker->epoch;
    struct route route = router_choose(worker, request->message.key, request->message.traits);
    request->transit->has_moved = true;
    request->transit->has_discarded |= result == MOVE_DISCARDED;
    if (worker->epoch == epoch) {
        send_by(request, route);
    } else {
        router_cancel(worker, route);
        loop_defer(&worker->loop, &request->transit->start);
    }
}

static bool must_wait(const struct request *request)
{
    const struct request *earlier = request->client->first;
    for (; earlier != request; earlier = earlier->next) {
        if (earlier->state == REQUEST_IN_FLIGHT && (writes(earlier) || writes(request)) &&
            slice_equal(earlier->message.key, request->message.key))
            return true;
    }
    return false;
}

/*
 * A set needs no move, as its item keeps a late copy out. That fails if the item is born expired,
 * or if a proxy on the first step of the change may delete it.
 */
static bool may_write_first(const struct topology *topology, const struct message *message)
{
    int32_t exptime = message->exptime;
    if (message->verb == VERB_META_SET) {
        struct slice flag = meta_find_flag(message_command(message).arguments, 'T');
        if (flag.length > 0)
            token_exptime(slice_after(flag, 1), &exptime);
    }
    return !topology->others.is_marked && message->value_length > 0 &&
           (message->traits & TRAIT_OVERWRITES) &&
           (exptime == 0 || lifetime_remaining(exptime, time(NULL)) > SHORTEST_LIFETIME);
}

static void start(struct task *task)
{
    struct transit *transit = CONTAINER_OF(task, struct transit, start);
    struct request *request = transit->request;
    struct worker *worker = worker_of(request);
    const struct message *message = &request->message;
    if (must_wait(request)) {
        transit->is_waiting = true;
        request->client->waiting++;
        return;
    }
    transit->has_moved = transit->has_asked_ahead = false;
    if (worker->loop.stopping)
        delivery_fail(request, FAILURE_NO_SERVER);
    else if (writes(request) && !may_write_first(worker->topology, message) &&
             may_be_behind(worker->topology, message->key))
        move_start(worker, message->key,
                   message->traits & TRAIT_OVERWRITES ? MOVE_FOR_OVERWRITE : MOVE_FOR_UPDATE,
                   after_move, NULL, request);
    else
        send_by(request, router_choose(worker, message->key, message->traits));
}

bool transit_take_over(struct worker *worker, struct request *request)
{
    struct slice key = request->message.key;
    if (request->transit == NULL) {
        if (!may_be_behind(worker->topology, key) && !may_be_ahead(worker->topology, key))
            return false;
        request->transit = blocks_take(&worker->loop.blocks, sizeof *request->transit);
        *request->transit = (struct transit){.start.run = start, .request = request};
    }
    loop_defer(&worker->loop, &request->transit->start);
    return true;
}

static bool ask_ahead(struct request *request, const struct server *asked)
{
    struct worker *worker = worker_of(request);
    struct holders holders = holders_ahead(worker->topology, request->message.key);
    if (request->transit->has_asked_ahead || holders.count != 1)
        return false;
    struct upstream *upstream = worker->upstreams[holders.servers[0]];
    if (upstream->link.server == asked || !upstream_observe(upstream))
        return false;
    request->transit->has_asked_ahead = true;
    send_by(request, (struct route){.upstream = upstream});
    return true;
}

/* Saves a round trip. Other reads show the CAS or change the item, so they need the new owner. */
static void answer_get(void *context, const struct item *item)
{
    struct request *request = context;
    struct blocks *blocks = &worker_of(request)->loop.blocks;
    size_t size = ITEM_LINE_LIMIT + item->value.length;
    char *bytes = blocks_take(blocks, size);
    struct reply reply = item_put_reply(bytes, request->message.key, item);
    delivery_reply(request, &reply);
    blocks_give(blocks, bytes, size);
}

static bool take_miss(struct request *request, const struct server *asked)
{
    struct worker *worker = worker_of(request);
    struct transit *transit = request->transit;
    /* The key may have been moved here, and the migration have ended, since the miss. */
    if (transit->has_moved || !may_be_behind(transit->topology, request->message.key))
        return ask_ahead(request, asked);
    move_start(worker, request->message.key, MOVE_FOR_READ, after_move,
               request->message.verb == VERB_GET ? answer_get : NULL, request);
    return true;
}

/* A delete found its item if any server had it. */
static void deliver_write(struct request *request, const struct reply *reply)
{
    static const struct reply deleted = {REPLY_DELETED, {"DELETED\r\n", 7}, .length = 9};
    bool deletes =
        request->message.verb == VERB_DELETE || request->message.verb == VERB_META_DELETE;
    if (!deletes || !request->transit->has_discarded || reply == NULL ||
        !reply_is(reply, REPLY_BIT(REPLY_NOT_FOUND) | REPLY_BIT(REPLY_META_NOT_FOUND))) {
        delivery_reply(request, reply);
    } else if (reply->kind == REPLY_NOT_FOUND) {
        delivery_reply(request, &deleted);
    } else {
        slice_put((char *)reply->line.data, SLICE("HD"));
        delivery_reply(request,
                       &(struct reply){REPLY_META_DONE, reply->line, .length = reply->length});
    }
}

static void after_sweep(void *context, enum move_result result)
{
    struct request *request = context;
    struct blocks *blocks = &worker_of(request)->loop.blocks;
    struct reply reply = request->transit->reply;
    request->transit->has_discarded |= result == MOVE_DISCARDED;
    if (result != MOVE_FAILED)
        deliver_write(request, reply.length > 0 ? &reply : NULL);
    else
        delivery_fail(request, FAILURE_OUTCOME_UNKNOWN);
    if (reply.length > 0)
        blocks_give(blocks, (char *)reply.line.data, reply.length);
}

bool transit_take_reply(struct request *request, struct server *server, const struct reply *reply)
{
    struct transit *transit = request->transit;
    struct worker *worker = worker_of(request);
    struct slice key = request->message.key;
    if (!writes(request))
        return (reply == NULL || reply->kind == REPLY_META_MISS) && take_miss(request, server);
    struct holders holders =
        transit->has_moved ? (struct holders){0} : holders_of_formers(transit->topology, key);
    if (!has_another(&holders, transit->topology, key) && !may_be_ahead(transit->topology, key)) {
        deliver_write(request, reply);
        return true;
    }
    if (reply != NULL) {
        char *copy = memcpy(blocks_take(&worker->loop.blocks, reply->length), reply->line.data,
                            reply->length);
        transit->reply =
            (struct reply){reply->kind, {copy, reply->line.length}, .length = reply->length};
    }
    if (transit->topology->others.announced.config != NULL)
        holders_add(&holders, transit->topology, &transit->topology->others.announced, key);
    move_sweep(worker, key, server, &holders, transit->topology, after_sweep, request);
    return true;
}

void transit_end(struct request *request)
{
    struct client *client = request->client;
    topology_release(request->transit->topology);
    blocks_give(&client->worker->loop.blocks, request->transit, sizeof *request->transit);
    request->transit = NULL;
    for (struct request *later = request->next; later != NULL && client->waiting > 0;
         later = later->next) {
        if (later->transit == NULL || !later->transit->is_waiting ||
            !slice_equal(later->message.key, request->message.key))
            continue;
        later->transit->is_waiting = false;
        client->waiting--;
        loop_defer(&client->worker->loop, &later->transit->start);
        if (writes(later))
            break;
    }
}
