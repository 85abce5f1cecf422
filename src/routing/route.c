#include "routing/route.h"

static void find_among_holders(struct route *route, struct backends *backends, struct slice key,
                               uint8_t traits)
{
    struct holders *holders = &route->holders;
    bool writes = traits & TRAIT_WRITES;
    backends_find_holders(backends, holders, backends->thread->topology, route->scope, key, writes);
    route->has_holders = true;
    if (holders->pool->replicas > 1 || holders->may_be_elsewhere) {
        route->kind = ROUTE_SEVERAL;
        if (writes)
            holders_unpin(holders);
        return;
    }
    /* Only a request that ignores the old item may use one that cannot be vetted. */
    if (holders->primary != NULL && (!holders->primary->is_suspect || (traits & TRAIT_OVERWRITES)))
        route->backend = backends_find(backends, holders->primary->server);
    else if (writes)
        holders->primary = NULL;
    route->kind = holders->is_degraded ? ROUTE_FAILOVER : ROUTE_OWNER;
    route->is_pinned = writes && holders->is_degraded;
}

void route_find(struct route *route, struct backends *backends, pool_scope scope, struct slice key,
                uint8_t traits)
{
    const struct topology *topology = backends->thread->topology;
    bool is_replicated =
        topology->has_replicas && topology_pool_of(topology, scope, key)->replicas > 1;
    size_t owner = is_replicated || topology->is_changing
                       ? SIZE_MAX
                       : layout_owner(&topology->current, scope, key);
    route->has_holders = route->is_pinned = false;
    route->scope = scope;
    route->backend = NULL;
    if (owner != SIZE_MAX && backend_observe(backends->list[owner]) &&
        backends->list[owner]->connection.server->outages.quarantines == 0) {
        route->kind = ROUTE_OWNER;
        route->backend = backends->list[owner];
    } else if (is_replicated && (traits & TRAIT_WRITES)) {
        /* Its holders are found when its batch takes the lock, since they may change until then. */
        route->kind = ROUTE_SEVERAL;
    } else {
        find_among_holders(route, backends, key, traits);
    }
}

const struct holders *route_holders(struct route *route, struct backends *backends,
                                    struct slice key)
{
    if (!route->has_holders)
        backends_find_holders(backends, &route->holders, backends->thread->topology, route->scope,
                              key, false);
    route->has_holders = true;
    return &route->holders;
}
