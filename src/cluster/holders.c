#include "cluster/holders.h"

struct search {
    struct holders *holders;
    const struct topology *topology;
    struct slice key;
    liveness_test *is_live;
    void *context;
};

struct holder *holders_get(struct holders *holders, const struct server *server)
{
    for (size_t index = 0; index < holders->count; index++) {
        if (holders->list[index].server == server)
            return &holders->list[index];
    }
    return NULL;
}

/* Returns NULL if the list is full. */
static struct holder *get_or_add(const struct search *search, struct server *server)
{
    struct holders *holders = search->holders;
    struct holder *holder = holders_get(holders, server);
    if (holder != NULL || holders->count == MOST_HOLDERS)
        return holder;
    holder = &holders->list[holders->count++];
    *holder =
        (struct holder){server, ROLE_LEFTOVER, .is_live = search->is_live(search->context, server)};
    return holder;
}

static void note_current(struct holders *holders, struct holder *holder, bool is_replica)
{
    holder->role = is_replica ? ROLE_REPLICA : ROLE_STAND_IN;
    holder->is_suspect = !is_replica && holders->doubts_stand_ins;
    holders->doubts_stand_ins |= !holder->is_live && server_doubts_stand_ins(holder->server);
    if (holder->is_live && holders->primary == NULL)
        holders->primary = holder;
    holders->is_degraded |= !holder->is_live;
}

static void note_other(struct holders *holders, struct holder *holder, bool is_replica,
                       bool is_announced)
{
    holders->may_be_elsewhere |= holder->role != ROLE_REPLICA;
    holder->is_former |= !is_announced;
    holder->former_replica_count += is_replica && !is_announced;
    if (is_announced && holder->is_live && holders->next_primary == NULL)
        holders->next_primary = holder->server;
}

static void add_layout(const struct search *search, const struct layout *layout)
{
    const struct topology *topology = search->topology;
    struct slice key = search->key;
    size_t index = config_pool_of(layout->config, key);
    const struct pool_config *pool = &layout->config->pools[index];
    if (pool->placement == NULL)
        return;
    uint16_t list[MOST_HOLDERS];
    size_t listed = placement_list(pool->placement, key, list, pool->replicas);
    for (size_t place = 0, live = 0; live < pool->replicas; place++) {
        if (place == listed && pool->failover)
            listed = placement_list(pool->placement, key, list, MIN(4 * listed, MOST_HOLDERS));
        if (place == listed)
            return;
        struct server *server = topology->servers[layout->members[index][list[place]]].server;
        struct holder *holder = server->id != layout->absent ? get_or_add(search, server) : NULL;
        if (holder == NULL)
            continue;
        if (layout == &topology->current)
            note_current(search->holders, holder, place < pool->replicas);
        else
            note_other(search->holders, holder, place < pool->replicas,
                       layout == &topology->others.announced);
        live += holder->is_live;
    }
}

void holders_find_by(struct holders *holders, const struct topology *topology, struct slice key,
                     liveness_test *is_live, void *context)
{
    struct search search = {holders, topology, key, is_live, context};
    memset(holders, 0, offsetof(struct holders, list));
    holders->pool = topology_pool_of(topology, key);
    holders->is_degraded = holders->pool->placement == NULL;
    const struct layout *layout;
    for (size_t index = 0; (layout = topology_layout(topology, index)) != NULL; index++)
        add_layout(&search, layout);
    /* A primary has its item checked before use. The others are simply not asked. */
    ARRAY_EACH (holder, holders->list, holders->count) {
        holder->may_be_outdated = holder->role != ROLE_REPLICA &&
                                  holder->former_replica_count == 0 &&
                                  holder->server->mark_cas != 0;
        holder->is_suspect |= holder->may_be_outdated && holder != holders->primary;
    }
}

static bool takes_requests(void *context, const struct server *server)
{
    return server_state_takes_requests(server->state);
}

void holders_find(struct holders *holders, const struct topology *topology, struct slice key)
{
    holders_find_by(holders, topology, key, takes_requests, NULL);
}

void holders_unpin(const struct holders *holders)
{
    HOLDERS_EACH (holder, holders) {
        if (!holder->is_live)
            holder->server->pins--;
    }
}

static bool hint_with_stand_ins(const struct holders *holders, const struct holder *absent,
                                struct slice key)
{
    bool has_any = false;
    for (const struct holder *later = absent; later < holders->list + holders->count; later++) {
        if (later->is_live && later->role == ROLE_STAND_IN) {
            hints_add(&absent->server->hints, (struct hint){key, later->server->id});
            has_any = true;
        }
    }
    return has_any;
}

void holders_leave_hints(const struct holders *holders, struct slice key)
{
    HOLDERS_EACH (holder, holders) {
        /* Even a write that went nowhere shows that the application has newer data. */
        bool is_concerned = holders->primary != NULL || holder->role != ROLE_STAND_IN ||
                            holder->former_replica_count > 0;
        if (!holder->is_live && is_concerned && !hint_with_stand_ins(holders, holder, key))
            hints_add(&holder->server->hints, (struct hint){key, NO_STAND_IN});
    }
}

struct holders *holders_copy(struct holders *to, const struct holders *from)
{
    memcpy(to, from, holders_size(from));
    to->primary = from->primary != NULL ? to->list + (from->primary - from->list) : NULL;
    return to;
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
