#include "proxy/router.h"

#include "proxy/delivery.h"
#include "proxy/transit.h"

/* Holds a reference to each server in it, and one of its `detours`. */
struct detour {
    uint32_t stand_in;
    uint32_t count;
    size_t size;
    struct server *skipped[];
};

/* Whether the server is out. If so it stays out until the caller lowers its `detours`. */
static bool pin_if_out(struct upstream *upstream)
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

static struct detour *detour_create(struct worker *worker, const uint32_t *members,
                                    const uint16_t *list, size_t count)
{
    size_t size = sizeof(struct detour) + count * sizeof(struct server *);
    struct detour *detour = blocks_take(&worker->loop.blocks, size);
    *detour = (struct detour){.stand_in = NO_STAND_IN, .count = (uint32_t)count, .size = size};
    for (size_t index = 0; index < count; index++)
        detour->skipped[index] =
            server_retain(worker->upstreams[members[list[index]]]->link.server);
    return detour;
}

static void detour_free(struct worker *worker, struct detour *detour)
{
    for (size_t index = 0; index < detour->count; index++) {
        detour->skipped[index]->detours--;
        server_release(detour->skipped[index]);
    }
    blocks_give(&worker->loop.blocks, detour, detour->size);
}

/* After a hint overflow, only a request that ignores the old item may use a stand-in. */
static bool may_go_past(const struct pool_config *pool, const struct server *server, uint8_t traits)
{
    return pool->failover && ((traits & TRAIT_OVERWRITES) || !server_doubts_stand_ins(server));
}

static struct route walk_list(struct worker *worker, size_t pool_index, struct slice key,
                              uint8_t traits)
{
    const struct pool_config *pool = &worker->topology->current.config->pools[pool_index];
    const uint32_t *members = worker->topology->current.members[pool_index];
    uint16_t list[PLACEMENT_MOST_MEMBERS];
    struct route route = {0};
    size_t skipped = 0;
    for (size_t listed = 0;;) {
        if (skipped == listed)
            listed = placement_list(pool->placement, key, list, 4 * listed + 2);
        if (skipped == listed)
            break;
        struct upstream *upstream = worker->upstreams[members[list[skipped]]];
        if (traits & TRAIT_WRITES ? !pin_if_out(upstream) : upstream_observe(upstream)) {
            route.upstream = upstream;
            break;
        }
        skipped++;
        if (!may_go_past(pool, upstream->link.server, traits))
            break;
    }
    route.is_failover = skipped > 0;
    if (skipped > 0 && (traits & TRAIT_WRITES)) {
        route.detour = detour_create(worker, members, list, skipped);
        route.lifetime_cap = (uint32_t)(pool->failover_ttl / SECOND_MS);
    }
    return route;
}

struct route router_choose(struct worker *worker, struct slice key, uint8_t traits)
{
    const struct layout *layout = &worker->topology->current;
    size_t owner = layout_owner(layout, key);
    if (owner == SIZE_MAX)
        return (struct route){0};
    if (upstream_observe(worker->upstreams[owner]))
        return (struct route){.upstream = worker->upstreams[owner]};
    return walk_list(worker, config_pool_of(layout->config, key), key, traits);
}

bool router_hint_if_out(struct worker *worker, struct server *server, struct slice key)
{
    struct upstream *upstream = worker_find_upstream(worker, server);
    if (upstream != NULL && !pin_if_out(upstream))
        return false;
    hints_add(&server->hints, (struct hint){key, NO_STAND_IN});
    if (upstream != NULL)
        server->detours--;
    return true;
}

void router_cancel(struct worker *worker, struct route route)
{
    if (route.detour != NULL)
        detour_free(worker, route.detour);
}

void router_freeze(struct worker *worker)
{
    worker_refresh(worker);
    for (size_t index = 0; index < worker->topology->server_count; index++)
        pin_if_out(worker->upstreams[index]);
    worker->routes_are_frozen = true;
}

void router_thaw(struct worker *worker)
{
    for (size_t index = 0; index < worker->topology->server_count; index++) {
        if (!upstream_observe(worker->upstreams[index]))
            worker->upstreams[index]->link.server->detours--;
    }
    worker->routes_are_frozen = false;
}

void router_send(struct worker *worker, struct request *request, struct route route)
{
    if ((worker->topology->has_transits || request->client->transits > 0) &&
        transit_take_over(worker, request))
        router_cancel(worker, route);
    else
        router_forward(worker, request, route);
}

void router_forward(struct worker *worker, struct request *request, struct route route)
{
    request->detour = route.detour;
    request->message.lifetime_cap = route.lifetime_cap;
    if (route.upstream == NULL) {
        router_settle(worker, request);
        delivery_fail(request, OUTCOME_NO_SERVER);
        return;
    }
    request->work_stamp = worker_begin_work(worker);
    if (route.is_failover)
        worker_count(worker, COUNTER_FAILOVERS);
    if (route.detour != NULL)
        route.detour->stand_in = route.upstream->link.server->id;
    link_send(&route.upstream->link, &request->message);
}

void router_leave_hints(struct worker *worker, struct request *request)
{
    struct detour *detour = request->detour;
    /* A write that went nowhere still means that the application has newer data than the owner. */
    size_t count = detour->stand_in != NO_STAND_IN ? detour->count : 1;
    for (size_t index = 0; index < count; index++)
        hints_add(&detour->skipped[index]->hints,
                  (struct hint){request->message.key, detour->stand_in});
    detour_free(worker, detour);
    request->detour = NULL;
}

void router_flush(struct upstream *upstream, struct request *request)
{
    struct server *server = upstream->link.server;
    bool is_retired = upstream_is_retired(upstream);
    if (!is_retired && !pin_if_out(upstream)) {
        link_send(&upstream->link, &request->message);
        return;
    }
    hints_add_flush(&server->hints, request->message.exptime);
    if (!is_retired)
        server->detours--;
    delivery_reply(request, NULL);
}
