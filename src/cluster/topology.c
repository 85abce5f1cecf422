#include "cluster/topology.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/memory.h"
#include "placement/hash.h"

const struct layout *topology_layout(const struct topology *topology, size_t index)
{
    const struct other_layouts *others = &topology->others;
    if (index <= others->former_count)
        return index == 0 ? &topology->current : &others->formers[index - 1];
    return index == others->former_count + 1 && others->announced.config != NULL
               ? &others->announced
               : NULL;
}

static void add_scope(struct topology_server *entry, pool_scope scope)
{
    if (topology_server_is_in_scope(entry, scope))
        return;
    entry->scopes = memory_resize(entry->scopes, entry->scope_count + 1, sizeof scope);
    entry->scopes[entry->scope_count++] = scope;
}

static uint32_t *join_pool(struct topology *topology, const struct config *config,
                           const struct pool_config *pool, bool is_current)
{
    uint32_t *members = memory_zeroed(pool->servers.count, sizeof *members);
    for (size_t member = 0; member < pool->servers.count; member++) {
        struct topology_server *entry = topology->servers;
        while (!address_equal(&entry->server->address, &pool->servers.items[member].address))
            entry++;
        members[member] = (uint32_t)(entry - topology->servers);
        if (entry->pool == NULL)
            *entry = (struct topology_server){entry->server, pool, is_current};
        if (entry->refill_pool == NULL && is_current && pool_refills(pool))
            entry->refill_pool = pool;
        if (config_shares_pool(config, pool))
            add_scope(entry, SCOPE_SHARED);
        if (pool_uses_scope(pool))
            add_scope(entry, pool->scope);
    }
    return members;
}

static void join_layout(struct topology *topology, struct layout *layout)
{
    const struct config *config = config_retain(layout->config);
    layout->members = memory_zeroed(config->pool_count, sizeof *layout->members);
    for (size_t index = 0; index < config->pool_count; index++)
        layout->members[index] =
            join_pool(topology, config, &config->pools[index], layout == &topology->current);
}

static bool has_same_layouts(const struct topology *one, const struct topology *other)
{
    for (size_t index = 0;; index++) {
        const struct layout *ours = topology_layout(one, index),
                            *theirs = topology_layout(other, index);
        if (ours == NULL || theirs == NULL)
            return ours == theirs && one->others.former_count == other->others.former_count;
        if (ours->absent != theirs->absent ||
            config_fingerprint(ours->config) != config_fingerprint(theirs->config))
            return false;
    }
}

static void number_after(struct topology *topology, const struct topology *previous)
{
    topology->version = previous->version + 1;
    topology->layouts_version =
        has_same_layouts(previous, topology) ? previous->layouts_version : topology->version;
    topology->ring_version =
        previous->ring_version + (config_fingerprint(previous->current.config) !=
                                  config_fingerprint(topology->current.config));
}

struct topology *topology_create(const struct topology *previous, struct config *config,
                                 const struct other_layouts *others, struct server *const *servers,
                                 size_t count)
{
    struct topology *topology = memory_zeroed(1, sizeof *topology);
    *topology = (struct topology){.references = 1, .current.config = config, .others = *others};
    topology->version = topology->layouts_version = topology->ring_version = 1;
    if (previous != NULL)
        number_after(topology, previous);
    topology->is_changing = topology_layout(topology, 1) != NULL;
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        topology->has_hot_cache |= pool->hot_cache_ttl > 0;
        topology->mirror_count += pool->mirrors.count;
        topology->has_miss_wait |= pool->miss_wait > 0;
        topology->follows_answers |= pool->miss_wait > 0 || pool->mirrors.count > 0;
        topology->has_fleet |= pool->fleet != NULL;
        topology->has_refill |= pool_refills(pool);
        topology->has_replicas |= pool->replicas > 1;
        if (pool->replicas > 1 && pool->refill_window > topology->refill_window)
            topology->refill_window = pool->refill_window;
    }
    topology->servers = memory_zeroed(count, sizeof *topology->servers);
    topology->server_count = count;
    for (size_t index = 0; index < count; index++)
        topology->servers[index].server = server_retain(servers[index]);
    for (size_t index = 0; topology_layout(topology, index) != NULL; index++)
        join_layout(topology, (struct layout *)topology_layout(topology, index));
    return topology;
}

struct topology *topology_retain(struct topology *topology)
{
    topology->references++;
    return topology;
}

void topology_release(struct topology *topology)
{
    if (topology == NULL || --topology->references > 0)
        return;
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        server_release(entry->server);
        free(entry->scopes);
    }
    const struct layout *layout;
    for (size_t index = 0; (layout = topology_layout(topology, index)) != NULL; index++) {
        for (size_t pool = 0; pool < layout->config->pool_count; pool++)
            free(layout->members[pool]);
        free(layout->members);
        config_free(layout->config);
    }
    free(topology->servers);
    free(topology);
}

uint64_t topology_fleet_ring_name(uint64_t fleet, uint64_t ring_id)
{
    return hash_mix(fleet + ring_id);
}

uint64_t topology_ring_name(const struct pool_config *pool)
{
    return pool->fleet != NULL ? topology_fleet_ring_name(pool->fleet_id, pool->ring_id)
                               : hash_mix(pool->fingerprint);
}

struct new_ring topology_new_ring(const struct topology *topology, const struct pool_config *pool)
{
    ARRAY_EACH (ring, topology->others.new_rings, topology->others.new_ring_count) {
        if (ring->name == topology_ring_name(pool))
            return *ring;
    }
    return (struct new_ring){0};
}

const struct topology_server *topology_entry_of(const struct topology *topology,
                                                const struct server *server)
{
    size_t low = 0, high = topology->server_count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        const struct server *candidate = topology->servers[middle].server;
        if (candidate == server)
            return &topology->servers[middle];
        if (candidate->id < server->id)
            low = middle + 1;
        else
            high = middle;
    }
    return NULL;
}

bool topology_uses_process(const struct topology *topology, struct server *server)
{
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        if (entry->is_current && server_is_same(entry->server, server))
            return true;
    }
    return false;
}

size_t topology_live_servers(const struct topology *topology)
{
    size_t count = 0;
    ARRAY_EACH (entry, topology->servers, topology->server_count)
        count += entry->is_current && server_state_takes_requests(entry->server->state);
    return count;
}

bool topology_hands_back(const struct topology *topology, const struct server *server)
{
    ARRAY_EACH (former, topology->others.formers, topology->others.former_count) {
        if (former->absent == server->id)
            return true;
    }
    return false;
}

void topology_open_refill_window(const struct topology *topology, struct server *server)
{
    if (topology->refill_window > 0)
        server->refills_until = clock_milliseconds() + topology->refill_window;
}

void topology_note_disruption(const struct topology *topology, struct server *server)
{
    topology_open_refill_window(topology, server);
    server->fill.was_disrupted = true;
    fill_doubt(&server->fill);
}

static enum fill_state copies_of(const struct topology_server *entry)
{
    struct server *server = entry->server;
    uint64_t fleet = entry->refill_pool->fleet_id;
    if (server->state != SERVER_UP || server->outages.quarantines > 0 ||
        (fleet != 0 && outages_facts(&server->outages, fleet).is_behind))
        return FILL_WAITING;
    /* The state is doubted before a server is up or a backlog is given up, so it is read last. */
    bool has_backlog = fill_has_backlog(&server->fill);
    enum fill_state state = fill_state(&server->fill);
    return state == FILL_COMPLETE && has_backlog ? FILL_BACKLOG : state;
}

const char *topology_copies_of(const struct topology_server *entry)
{
    static const char *const words[] = {"unknown",   "complete", "missing",
                                        "refilling", "waiting",  "refilling"};
    return entry->refill_pool != NULL ? words[copies_of(entry)] : NULL;
}

bool topology_has_all_copies(const struct topology *topology)
{
    const struct config *config = topology->current.config;
    for (size_t index = 0; index < config->pool_count; index++) {
        const struct pool_config *pool = &config->pools[index];
        if (pool->replicas == 1)
            continue;
        if (topology->is_changing || pool->servers.count < pool->replicas || !pool->refill)
            return false;
        ARRAY_EACH (member, topology->current.members[index], pool->servers.count) {
            if (copies_of(&topology->servers[*member]) != FILL_COMPLETE)
                return false;
        }
    }
    return true;
}
