#include "proxy/router.h"

#include "proxy/delivery.h"
#include "proxy/holders.h"
#include "proxy/transit.h"

/* The pinned holders of a write's key. Its block ends with the last of them. */
struct detour {
    struct topology *topology; /* one reference */
    struct holders holders;
};

static size_t detour_size(const struct holders *holders)
{
    return offsetof(struct detour, holders) + holders_size(holders);
}

static struct detour *detour_create(struct worker *worker, const struct holders *holders)
{
    struct detour *detour = blocks_take(&worker->loop.blocks, detour_size(holders));
    detour->topology = topology_retain(worker->topology);
    holders_copy(&detour->holders, holders);
    return detour;
}

static void detour_free(struct worker *worker, struct detour *detour)
{
    holders_unpin(&detour->holders);
    topology_release(detour->topology);
    blocks_give(&worker->loop.blocks, detour, detour_size(&detour->holders));
}

static struct route fail_over(struct worker *worker, struct slice key, uint8_t traits)
{
    struct holders holders;
    bool writes = traits & TRAIT_WRITES;
    (writes ? holders_pin : holders_find)(&holders, worker->topology, key, worker);
    /* After a hint overflow, only a request that ignores the old item may use a stand-in. */
    if (holders.primary != NULL && holders.primary->is_suspect && !(traits & TRAIT_OVERWRITES))
        holders.primary = NULL;
    struct route route = {
        .upstream =
            holders.primary != NULL ? worker_find_upstream(worker, holders.primary->server) : NULL,
        .detour = writes ? detour_create(worker, &holders) : NULL,
        .is_failover = holders.primary != holders.list,
        .may_be_outdated = holders.primary != NULL && holders.primary->may_be_outdated,
    };
    if (writes && route.is_failover)
        route.lifetime_cap = (uint32_t)(holders.pool->failover_ttl / SECOND_MS);
    return route;
}

struct route router_choose(struct worker *worker, struct slice key, uint8_t traits)
{
    size_t owner = layout_owner(&worker->topology->current, key);
    if (owner == SIZE_MAX)
        return (struct route){0};
    if (upstream_observe(worker->upstreams[owner]))
        return (struct route){.upstream = worker->upstreams[owner]};
    return fail_over(worker, key, traits);
}

bool router_hint_if_out(struct worker *worker, struct server *server, struct slice key)
{
    struct upstream *upstream = worker_find_upstream(worker, server);
    if (upstream != NULL && !upstream_pin_if_out(upstream))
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
        upstream_pin_if_out(worker->upstreams[index]);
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
    bool needs_look = route.may_be_outdated || request->message.orders_cas;
    if ((worker->topology->has_transits || request->client->transits > 0 ||
         worker->may_race_claims || needs_look) &&
        transit_take_over(worker, request, needs_look))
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
    link_send(&route.upstream->link, &request->message);
}

void router_leave_hints(struct worker *worker, struct request *request)
{
    holders_leave_hints(&request->detour->holders, request->message.key);
    detour_free(worker, request->detour);
    request->detour = NULL;
}

void router_flush(struct upstream *upstream, struct request *request)
{
    struct server *server = upstream->link.server;
    bool is_retired = upstream_is_retired(upstream);
    if (!is_retired && !upstream_pin_if_out(upstream)) {
        link_send(&upstream->link, &request->message);
        return;
    }
    hints_add_flush(&server->hints, request->message.exptime);
    if (!is_retired)
        server->detours--;
    delivery_reply(request, NULL);
}
