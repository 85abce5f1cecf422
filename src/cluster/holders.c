#include "cluster/holders.h"

#define MOST_TRIED_IN_A_ZONE 8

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
    holders->quarantines_begun += server->outages.quarantines_begun;
    holders->doubts_begun += server->outages.doubts_begun;
    return holder;
}

static void note_current(struct holders *holders, struct holder *holder, bool is_replica)
{
    holder->role = is_replica ? ROLE_REPLICA : ROLE_STAND_IN;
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
    if (!is_announced || holders->next_primary != NULL)
        return;
    holders->next_primary = holder->is_live ? holder->server : NULL;
    holders->passes_next_owner |= !holder->is_live;
}

/* One layout's preference list, as far as it has been needed. */
struct walk {
    const struct search *search;
    const struct layout *layout;
    const struct pool_config *pool;
    const uint32_t *members;
    size_t listed;
    struct new_ring ring;
    uint64_t passed; /* A bit for each holder so far that is out, or absent from the layout. */
    size_t live;     /* The number of the others. */
    uint16_t list[MOST_HOLDERS];
    uint64_t added[MOST_HOLDERS / 64]; /* A bit for each place of the list. */
};

static void list_up_to(struct walk *walk, size_t wanted)
{
    walk->listed = placement_list(walk->pool->placement, walk->search->key, walk->list,
                                  MIN(wanted, MOST_HOLDERS));
}

static uint64_t zone_at(const struct walk *walk, size_t place)
{
    return walk->pool->servers.items[walk->list[place]].zone.id;
}

static void pass_over(struct walk *walk, const struct server *server)
{
    struct holders *holders = walk->search->holders;
    const struct holder *holder = holders_get(holders, server);
    size_t index = holder != NULL ? (size_t)(holder - holders->list) : MOST_HOLDERS;
    walk->passed |= UINT64_C(1) << MIN(index, UNKNOWN_HOLDER);
}

static void note_marks(struct walk *walk, struct holder *holder, bool is_replica)
{
    bool *is_known = is_replica ? &holder->is_replica_anywhere : &holder->is_stand_in_anywhere;
    uint64_t *mark = is_replica ? &holder->replica_mark : &holder->stand_in_mark;
    uint32_t *since = is_replica ? &holder->replica_since : &holder->stand_in_since;
    if (!*is_known || walk->ring.since < *since) {
        *mark = walk->ring.mark;
        *since = (uint32_t)walk->ring.since;
    }
    if (!is_replica) {
        bool has_spares = !*is_known && !placement_has_zones(walk->pool->placement);
        holder->spare_marks = has_spares ? (uint8_t)(walk->pool->replicas - 1 - walk->live) : 0;
        holder->passed |= walk->passed;
    }
    *is_known = true;
}

/* Returns whether that has added a live holder. */
static bool add_place(struct walk *walk, size_t place)
{
    const struct search *search = walk->search;
    const struct topology *topology = search->topology;
    struct server *server = topology->servers[walk->members[walk->list[place]]].server;
    uint64_t bit = UINT64_C(1) << place % 64;
    if (walk->added[place / 64] & bit)
        return false;
    walk->added[place / 64] |= bit;
    struct holder *holder = server->id != walk->layout->absent ? get_or_add(search, server) : NULL;
    if (holder == NULL || !holder->is_live)
        pass_over(walk, server);
    if (holder == NULL)
        return false;
    note_marks(walk, holder, place < walk->pool->replicas);
    walk->live += holder->is_live;
    if (walk->layout == &topology->current) {
        uint64_t own_zone = topology->current.config->proxy.zone.id;
        holder->is_in_own_zone = own_zone != 0 && zone_at(walk, place) == own_zone;
        note_current(search->holders, holder, place < walk->pool->replicas);
    } else {
        note_other(search->holders, holder, place < walk->pool->replicas,
                   walk->layout == &topology->others.announced);
    }
    return holder->is_live;
}

/* Each one that is out costs every write a hint, so not all of a large zone are tried. */
static bool add_stand_in_of_zone(struct walk *walk, uint64_t zone)
{
    size_t tried = 0;
    for (size_t place = walk->pool->replicas; place < walk->listed && tried < MOST_TRIED_IN_A_ZONE;
         place++) {
        if (zone_at(walk, place) != zone)
            continue;
        if (add_place(walk, place))
            return true;
        tried++;
    }
    return false;
}

/*
 * Hints rely on two facts here. A stand-in never ceases to be one because another server fails, and
 * if it does because one returns, that one came before it among the holders.
 */
static void add_stand_ins(struct walk *walk, const bool *is_live)
{
    size_t missing = 0, replicas = walk->listed;
    bool has_zones = placement_has_zones(walk->pool->placement);
    if (has_zones)
        list_up_to(walk, MOST_HOLDERS);
    for (size_t place = 0; place < replicas; place++)
        missing +=
            !is_live[place] && !(has_zones && add_stand_in_of_zone(walk, zone_at(walk, place)));
    for (size_t place = replicas; missing > 0; place++) {
        if (place == walk->listed)
            list_up_to(walk, 4 * place);
        if (place == walk->listed)
            return;
        missing -= add_place(walk, place);
    }
}

static void add_layout(const struct search *search, const struct layout *layout)
{
    size_t index = config_pool_of(layout->config, search->holders->scope, search->key);
    if (index == SIZE_MAX)
        return;
    struct walk walk;
    walk.search = search;
    walk.layout = layout;
    walk.pool = &layout->config->pools[index];
    walk.members = layout->members[index];
    if (walk.pool->placement == NULL)
        return;
    walk.ring = topology_new_ring(search->topology, walk.pool);
    walk.passed = walk.live = 0;
    memset(walk.added, 0, sizeof walk.added);
    list_up_to(&walk, walk.pool->replicas);
    bool is_live[MOST_REPLICAS], are_live = true;
    for (size_t place = 0; place < walk.listed; place++)
        are_live &= is_live[place] = add_place(&walk, place);
    if (!are_live && walk.pool->failover)
        add_stand_ins(&walk, is_live);
}

/* It may have stood in for a replica that is live now. */
static bool may_have_stood_in_for_doubted(const struct holders *holders,
                                          const struct holder *holder)
{
    HOLDERS_EACH (other, holders) {
        if (other != holder && server_doubts_stand_ins(other->server))
            return true;
    }
    return false;
}

/* A server that joins may be only a new name for one that has had the key all along. */
static bool has_always_had(const struct holders *holders, const struct holder *holder)
{
    HOLDERS_EACH (other, holders) {
        if (other->is_replica_anywhere && other->replica_mark == 0 &&
            server_is_same(other->server, holder->server))
            return true;
    }
    return false;
}

/* A server that does not tell an item's age is trusted, unless it is known to have old ones. */
static void decide_on_vetting(const struct holders *holders, struct holder *holder,
                              struct slice key)
{
    struct outages *outages = &holder->server->outages;
    if (outages->quarantines > 0)
        holder->quarantine_mark = outages_quarantine_mark(outages, holders->pool->fleet_id, key);
    if (holder->replica_mark != 0 && has_always_had(holders, holder))
        holder->replica_mark = 0;
    if (holder->is_replica_anywhere && holder->replica_mark == 0)
        holder->is_stand_in_anywhere = false;
    holder->needs_vetting =
        holder->is_stand_in_anywhere || holder->replica_mark != 0 || holder->quarantine_mark != 0;
    if (!holder->needs_vetting || server_tells_age(holder->server, holders->pool))
        return;
    holder->needs_vetting = false;
    holder->is_suspect =
        holder->quarantine_mark != 0 ||
        (!holder->is_replica_anywhere && may_have_stood_in_for_doubted(holders, holder));
}

void holders_find_by(struct holders *holders, const struct topology *topology, pool_scope scope,
                     struct slice key, liveness_test *is_live, void *context)
{
    struct search search = {holders, topology, key, is_live, context};
    memset(holders, 0, offsetof(struct holders, list));
    holders->pool = topology_pool_of(topology, scope, key);
    holders->scope = scope;
    holders->is_degraded = holders->pool->placement == NULL;
    const struct layout *layout;
    /* The servers of a mirror that was removed may serve clients by now, and its keys are theirs.
     */
    bool has_pool = scope == SCOPE_SHARED || holders->pool->scope == scope;
    for (size_t index = 0; has_pool && (layout = topology_layout(topology, index)) != NULL; index++)
        add_layout(&search, layout);
    bool are_closed = topology->others.are_formers_closed && holders->pool->fleet != NULL;
    ARRAY_EACH (holder, holders->list, holders->count) {
        decide_on_vetting(holders, holder, key);
        holder->is_suspect |= are_closed && holder->role == ROLE_LEFTOVER;
    }
}

bool holders_predate_quarantine(const struct holders *holders)
{
    uint32_t quarantines = 0, doubts = 0;
    bool has_stand_in = false;
    HOLDERS_EACH (holder, holders) {
        quarantines += holder->server->outages.quarantines_begun;
        doubts += holder->server->outages.doubts_begun;
        has_stand_in |= !holder->is_replica_anywhere;
    }
    return quarantines != holders->quarantines_begun ||
           (has_stand_in && doubts != holders->doubts_begun);
}

static bool takes_requests(void *context, const struct server *server)
{
    return server_state_takes_requests(server->state);
}

void holders_find(struct holders *holders, const struct topology *topology, pool_scope scope,
                  struct slice key)
{
    holders_find_by(holders, topology, scope, key, takes_requests, NULL);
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
    const struct config *config = topology->current.config;
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        if (pool->listen.count > 0 && config->pool_count > 1)
            return NULL;
    }
    struct holders holders;
    holders_find(&holders, topology, SCOPE_SHARED, key);
    return holders.primary != NULL ? holders.primary->server->address.text : NULL;
}

size_t holders_count_scopes(const struct topology *topology, const struct server *server,
                            struct slice key, pool_scope *scope)
{
    const struct topology_server *entry = topology_entry_of(topology, server);
    const struct pool_config *last = NULL;
    size_t count = 0;
    for (size_t index = 0; entry != NULL && index < entry->scope_count; index++) {
        struct holders holders;
        holders_find(&holders, topology, entry->scopes[index], key);
        const struct holder *holder = holders_get(&holders, server);
        if (holder == NULL || holder->role != ROLE_REPLICA || !pool_refills(holders.pool))
            continue;
        count += holders.pool != last;
        last = holders.pool;
        *scope = holders.scope;
    }
    return count;
}
