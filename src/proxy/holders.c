#include "proxy/holders.h"

struct holder *holders_get(struct holders *holders, const struct server *server)
{
    for (size_t index = 0; index < holders->count; index++) {
        if (holders->list[index].server == server)
            return &holders->list[index];
    }
    return NULL;
}

/* NULL if the list is full. */
static struct holder *get_or_add(struct holders *holders, struct server *server)
{
    struct holder *holder = holders_get(holders, server);
    if (holder != NULL || holders->count == MOST_HOLDERS)
        return holder;
    holder = &holders->list[holders->count++];
    *holder = (struct holder){server, ROLE_LEFTOVER,
                              .is_live = server_state_takes_requests(server->state)};
    return holder;
}

static void note_current(struct holders *holders, struct holder *holder, bool is_replica)
{
    holder->role = is_replica ? ROLE_REPLICA : ROLE_STAND_IN;
    for (const struct holder *earlier = holders->list; !is_replica && earlier < holder; earlier++)
        holder->is_suspect |= !earlier->is_live && server_doubts_stand_ins(earlier->server);
    if (holder->is_live && holders->primary == NULL)
        holders->primary = holder;
    holders->is_degraded |= !holder->is_live;
}

static void note_other(struct holders *holders, struct holder *holder, bool is_replica,
                       bool is_announced)
{
    holders->is_elsewhere |= holder->role != ROLE_REPLICA;
    holder->is_former |= !is_announced;
    holder->former_replica += is_replica && !is_announced;
    if (is_announced && holder->is_live && holders->next_primary == NULL)
        holders->next_primary = holder->server;
}

static void add_layout(struct holders *holders, const struct topology *topology,
                       const struct layout *layout, struct slice key)
{
    size_t index = config_pool_of(layout->config, key);
    const struct pool_config *pool = &layout->config->pools[index];
    if (pool->placement == NULL)
        return;
    uint16_t list[MOST_HOLDERS];
    size_t listed = placement_list(pool->placement, key, list, pool->replicas);
    for (size_t place = 0, live = 0; live < pool->replicas; place++) {
        if (place == pool->replicas && pool->failover)
            listed = placement_list(pool->placement, key, list, MOST_HOLDERS);
        if (place == listed)
            return;
        struct server *server = topology->servers[layout->members[index][list[place]]].server;
        struct holder *holder = server->id != layout->absent ? get_or_add(holders, server) : NULL;
        if (holder == NULL)
            continue;
        if (layout == &topology->current)
            note_current(holders, holder, place < pool->replicas);
        else
            note_other(holders, holder, place < pool->replicas,
                       layout == &topology->others.announced);
        live += holder->is_live;
    }
}

void holders_find(struct holders *holders, const struct topology *topology, struct slice key)
{
    memset(holders, 0, offsetof(struct holders, list));
    holders->pool = topology_pool_of(topology, key);
    holders->is_degraded = holders->pool->placement == NULL;
    const struct layout *layout;
    for (size_t index = 0; (layout = topology_layout(topology, index)) != NULL; index++)
        add_layout(holders, topology, layout, key);
}

bool holders_is_alias(const struct holders *holders, const struct holder *leftover)
{
    for (const struct holder *holder = holders->list; holder->role != ROLE_LEFTOVER; holder++) {
        if (server_is_same(holder->server, leftover->server))
            return true;
    }
    return false;
}

const char *holders_primary_name(const struct topology *topology, struct slice key)
{
    struct holders holders;
    holders_find(&holders, topology, key);
    return holders.primary != NULL ? holders.primary->server->address.text : NULL;
}
