#include "proxy/transit.h"

#include "protocol/meta.h"
#include "proxy/delivery.h"
#include "proxy/holders.h"
#include "proxy/hot_cache.h"
#include "proxy/move.h"
#include "proxy/refill.h"
#include "proxy/router.h"
#include "proxy/step.h"

struct transit {
    struct task start;
    struct rider rider;
    struct request *request;
    uint32_t looked_at; /* the id of the primary whose item it has looked at; or 0 */
    uint32_t epoch;     /* the worker's, when its first holder was asked */
    uint8_t next;       /* the index of the holder to ask after a miss */
    bool is_waiting;    /* for an earlier request */
    bool is_updating;
    bool skips_cache;
    bool is_on_primary; /* or on a replica that shares its load */
    bool has_asked_leftover;
    bool is_spread; /* it went to such a replica first */
};

static struct worker *worker_of(const struct transit *transit)
{
    return transit->request->client->worker;
}

static struct slice key_of(const struct transit *transit)
{
    return transit->request->message.key;
}

/* Reads with a side effect, such as gat, go the way of writes. */
static bool writes(const struct request *request)
{
    return request->message.traits & TRAIT_WRITES;
}

static bool has_several_holders(const struct topology *topology, struct slice key)
{
    if (topology_pool_of(topology, key)->replicas > 1)
        return true;
    if (!topology->is_changing)
        return false;
    struct holders holders;
    holders_find(&holders, topology, key, NULL);
    return holders.is_elsewhere;
}

/* A copy that such a claim is making could undo a write that takes no lock. */
static bool may_race_claims(struct worker *worker)
{
    worker->may_race_claims =
        worker->may_race_claims && worker->commons->claims > 0 && !worker_is_settled(worker);
    return worker->may_race_claims;
}

static bool must_wait(const struct request *request)
{
    const struct client *client = request->client;
    const struct request *earlier = client->first;
    if (!writes(request) && (int32_t)(client->last_write - earlier->sequence) < 0)
        return false;
    for (; earlier != request; earlier = earlier->next) {
        if (earlier->state == REQUEST_IN_FLIGHT && (writes(earlier) || writes(request)) &&
            slice_equal(earlier->message.key, request->message.key))
            return true;
    }
    return false;
}

/* Riding */

static void after_riding(struct rider *rider, enum outcome outcome, const struct reply *reply)
{
    struct transit *transit = CONTAINER_OF(rider, struct transit, rider);
    if (outcome == OUTCOME_DONE) {
        delivery_reply(transit->request, reply);
    } else if (outcome == OUTCOME_DECLINED) {
        transit->skips_cache = true;
        loop_defer(&worker_of(transit)->loop, &transit->start);
    } else {
        delivery_fail(transit->request, outcome);
    }
}

static void join_move(struct transit *transit)
{
    transit->is_updating = !(transit->request->message.traits & TRAIT_OVERWRITES);
    transit->request->client->updates += transit->is_updating;
    move_join(worker_of(transit), key_of(transit), &transit->rider);
}

/* Looking at the item first */

static enum cas_order order_of(const struct message *message, const struct server *server,
                               const struct reply *item)
{
    uint64_t theirs = cas_in_reply(item) + server->cas_offset;
    uint64_t ours = meta_number(message_command(message).arguments, 'C');
    return ours < theirs ? CAS_ORDER_LOWER : ours > theirs ? CAS_ORDER_HIGHER : CAS_ORDER_KEPT;
}

static void on_looked(const struct step *step, const struct reply *reply)
{
    struct transit *transit = step->sender.context;
    struct worker *worker = worker_of(transit);
    struct request *request = transit->request;
    if (step->sender.subject != NULL && step_found_leftover(step, reply)) {
        step_send(worker, step->server, (struct step_sender){on_looked, transit},
                  step_deleting(worker, key_of(transit)));
        return;
    }
    if (request->message.orders_cas)
        request->message.cas_order = step_found_item(reply)
                                         ? order_of(&request->message, step->server, reply)
                                         : CAS_ORDER_BY_OFFSET;
    transit->looked_at = step->is_lost ? 0 : step->server->id;
    if (step->is_lost && ++request->timeouts > MOST_TIMEOUTS)
        delivery_fail(request, OUTCOME_NO_SERVER);
    else
        loop_defer(&worker->loop, &transit->start);
}

/* Returns whether the request has to wait for that. */
static bool look_at_item(struct transit *transit, const struct holder *primary)
{
    if (primary == NULL || primary->server->id == transit->looked_at ||
        !(primary->may_be_outdated || transit->request->message.orders_cas))
        return false;
    struct worker *worker = worker_of(transit);
    step_send(worker, primary->server,
              (struct step_sender){on_looked, transit, primary->may_be_outdated ? transit : NULL},
              step_inspecting(worker, key_of(transit), primary->server));
    return true;
}

/* Reading */

static bool has_replica(const struct holders *holders)
{
    return holders->primary != NULL && holders->primary->role == ROLE_REPLICA;
}

static bool ask(struct transit *transit, const struct holders *holders, const struct holder *holder)
{
    bool is_primary = holder == holders->primary,
         is_failover = is_primary && holder != holders->list;
    struct worker *worker = worker_of(transit);
    struct upstream *upstream = worker_find_upstream(worker, holder->server);
    if (!holder->is_live || holder->is_suspect || upstream == NULL)
        return false;
    /* It is the primary that says whether a command is known. */
    if (!is_primary && server_is_known(holder->server) &&
        !server_has(holder->server, transit->request->message.needs))
        return false;
    transit->has_asked_leftover |= holder->role == ROLE_LEFTOVER;
    router_forward(worker, transit->request, (struct route){upstream, .is_failover = is_failover});
    return true;
}

static bool ask_next(struct transit *transit, const struct holders *holders)
{
    while (transit->next < holders->count) {
        const struct holder *holder = &holders->list[transit->next++];
        transit->is_on_primary = holder == holders->primary;
        if (ask(transit, holders, holder))
            return true;
    }
    return false;
}

static bool ask_any_replica(struct transit *transit, const struct holders *holders)
{
    size_t index = hot_keys_random(&worker_of(transit)->hot_keys) % holders->pool->replicas;
    transit->is_on_primary = true;
    transit->is_spread = index > 0 && index < holders->count &&
                         holders->list[index].role == ROLE_REPLICA &&
                         ask(transit, holders, &holders->list[index]);
    return transit->is_spread;
}

/* Returns whether the read has to wait for that, because too many repairs are under way. */
static bool refill(struct transit *transit, const struct holders *holders)
{
    struct worker *worker = worker_of(transit);
    if (!refill_is_due(worker, holders, key_of(transit)))
        return false;
    bool waits = !move_has_room(worker);
    if (waits)
        join_move(transit);
    else
        refill_start(worker, holders, key_of(transit));
    return waits;
}

static void start_reading(struct transit *transit)
{
    struct worker *worker = worker_of(transit);
    const struct message *message = &transit->request->message;
    struct holders holders;
    holders_find(&holders, worker->topology, message->key, worker);
    if (look_at_item(transit, holders.primary))
        return;
    const struct pool_config *pool = holders.pool;
    bool is_hot = (pool->hot_cache_ttl > 0 || pool->hot_spread) && hot_cache_suits(message) &&
                  hot_keys_is_hot(&worker->hot_keys, commons_hash(worker->commons, message->key));
    if ((has_replica(&holders) && refill(transit, &holders)) ||
        (is_hot && pool->hot_cache_ttl > 0 && !transit->skips_cache &&
         hot_cache_can_stand_for(holders.primary, message) &&
         hot_cache_take(worker, &transit->rider)))
        return;
    transit->epoch = worker->epoch;
    transit->next = 0;
    transit->has_asked_leftover = transit->is_spread = false;
    if (!(is_hot && pool->hot_spread && ask_any_replica(transit, &holders)) &&
        !ask_next(transit, &holders))
        delivery_fail(transit->request, OUTCOME_NO_SERVER);
}

static void start_writing(struct transit *transit)
{
    struct worker *worker = worker_of(transit);
    struct request *request = transit->request;
    if (request->message.orders_cas) {
        struct holders holders;
        holders_find(&holders, worker->topology, key_of(transit), worker);
        if (look_at_item(transit, holders.primary))
            return;
    }
    if (has_several_holders(worker->topology, key_of(transit))) {
        join_move(transit);
    } else if (may_race_claims(worker)) {
        loop_defer_patiently(&worker->loop, &transit->start);
    } else {
        struct route route = router_choose(worker, key_of(transit), request->message.traits);
        if (route.may_be_outdated &&
            look_at_item(transit,
                         &(struct holder){route.upstream->link.server, .may_be_outdated = true}))
            router_cancel(worker, route);
        else
            router_forward(worker, request, route);
    }
}

static void start(struct task *task)
{
    struct transit *transit = CONTAINER_OF(task, struct transit, start);
    struct request *request = transit->request;
    struct worker *worker = worker_of(transit);
    if (must_wait(request)) {
        transit->is_waiting = true;
        request->client->waiting++;
    } else if (worker->loop.stopping) {
        delivery_fail(request, OUTCOME_NO_SERVER);
    } else if (writes(request)) {
        start_writing(transit);
    } else {
        start_reading(transit);
    }
}

static bool take_miss(struct transit *transit, const struct holders *holders)
{
    if (ask_next(transit, holders))
        return true;
    if (!transit->has_asked_leftover || !has_replica(holders))
        return false;
    /* The item may have been on its way between them. */
    join_move(transit);
    return true;
}

/* Only a plain get can do with another holder's reply: the others show or change the primary's. */
static bool take_stray_hit(struct transit *transit, const struct holders *holders)
{
    struct worker *worker = worker_of(transit);
    if (!has_replica(holders))
        return false;
    /* After an early reply, a replica may not have seen a delete yet. */
    bool is_usable =
        transit->request->message.verb == VERB_GET && !pool_replies_early(holders->pool);
    /* Proxies on the next step would only move it forward again. */
    if (is_usable && transit->has_asked_leftover &&
        worker->topology->others.announced.config != NULL)
        return false;
    /* A move could not learn the item's lifetime there, and would leave it where it is. */
    if (is_usable && !server_has(holders->list[transit->next - 1].server, FEATURE_META))
        return false;
    if (is_usable && move_has_room(worker)) {
        move_repair(worker, key_of(transit));
        return false;
    }
    join_move(transit);
    return true;
}

bool transit_take_reply(struct request *request, const struct reply *reply)
{
    struct transit *transit = request->transit;
    struct worker *worker = worker_of(transit);
    bool is_miss = reply == NULL || reply->kind == REPLY_META_MISS;
    /* Another holder that does not know the command has no say in the reply. */
    if (!is_miss && reply->kind == REPLY_ERROR && !writes(request) &&
        (!transit->is_on_primary || (transit->is_spread && transit->next == 0))) {
        join_move(transit);
        return true;
    }
    if (writes(request) || (!is_miss && reply_is(reply, REPLY_ERRORS)))
        return false;
    if (!is_miss && transit->is_on_primary) {
        if (transit->is_spread && transit->next > 0 && move_has_room(worker))
            move_repair(worker, key_of(transit));
        return false;
    }
    if (transit->epoch != worker->epoch) {
        loop_defer(&worker->loop, &transit->start);
        return true;
    }
    struct holders holders;
    holders_find(&holders, worker->topology, key_of(transit), worker);
    return is_miss ? take_miss(transit, &holders) : take_stray_hit(transit, &holders);
}

static bool needs_transit(struct worker *worker, const struct request *request)
{
    const struct message *message = &request->message;
    return (may_race_claims(worker) && writes(request)) ||
           has_several_holders(worker->topology, message->key) ||
           (!writes(request) &&
            topology_pool_of(worker->topology, message->key)->hot_cache_ttl > 0 &&
            hot_keys_is_hot(&worker->hot_keys, commons_hash(worker->commons, message->key))) ||
           (request->client->transits > 0 && must_wait(request));
}

bool transit_take_over(struct worker *worker, struct request *request, bool needs_look)
{
    if (request->transit == NULL) {
        if (!needs_look && !needs_transit(worker, request))
            return false;
        request->transit = blocks_take(&worker->loop.blocks, sizeof *request->transit);
        *request->transit =
            (struct transit){{.run = start}, {after_riding, &request->message}, request};
        request->client->transits++;
    }
    if (worker->routes_are_frozen)
        loop_defer(&worker->loop, &request->transit->start);
    else
        start(&request->transit->start);
    return true;
}

static void wake_followers(const struct request *request)
{
    struct client *client = request->client;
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

void transit_end(struct request *request)
{
    struct client *client = request->client;
    if (request->transit != NULL) {
        client->transits--;
        client->updates -= request->transit->is_updating;
        blocks_give(&client->worker->loop.blocks, request->transit, sizeof *request->transit);
        request->transit = NULL;
    }
    wake_followers(request);
}
