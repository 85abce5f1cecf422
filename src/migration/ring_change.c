#include "migration/ring_change.h"

#include "config/settings.h"
#include "config/zones.h"

uint64_t ring_change_fingerprint(const struct topology *topology)
{
    uint64_t change =
        hash_mix(config_fingerprint(topology->current.config)) + topology->others.generation;
    ARRAY_EACH (layout, topology->others.formers, topology->others.former_count) {
        change += config_fingerprint(layout->config);
        for (size_t server = 0; server < topology->server_count; server++) {
            if (topology->servers[server].server->id == layout->absent)
                change +=
                    hash_of(HASH_XXH3, slice_of(topology->servers[server].server->address.text));
        }
    }
    return change;
}

static bool has_same_prefixes(const struct config *one, const struct config *other)
{
    bool is_same = one->route_count == other->route_count;
    for (size_t index = 0; is_same && index < one->route_count; index++)
        is_same = slice_equal(one->routes[index].prefix, other->routes[index].prefix);
    return is_same;
}

/* A pool keeps its keys if it is unchanged and so are all prefixes, or if it was only a mirror and
 * is gone. */
static bool may_lose_keys(const struct layout *former, size_t pool, const struct config *current)
{
    const struct config *config = former->config;
    const struct pool_config *now = config_find_pool(current, config->pools[pool].name);
    if (now == NULL)
        return !config->pools[pool].is_only_mirror;
    return former->absent != NO_STAND_IN || now->fingerprint != config->pools[pool].fingerprint ||
           (now->is_only_mirror && !config->pools[pool].is_only_mirror) ||
           !has_same_prefixes(config, current);
}

void ring_change_find_sources(const struct topology *topology, bool *is_source)
{
    ARRAY_EACH (former, topology->others.formers, topology->others.former_count) {
        for (size_t pool = 0; pool < former->config->pool_count; pool++) {
            size_t count = may_lose_keys(former, pool, topology->current.config)
                               ? former->config->pools[pool].servers.count
                               : 0;
            for (const uint32_t *member = former->members[pool]; count > 0; count--, member++)
                is_source[*member] |= topology->servers[*member].server->id != former->absent;
        }
    }
}

void ring_change_find_gainers(const struct topology *topology, bool *gains)
{
    const struct config *config = topology->current.config;
    for (size_t index = 0; index < config->pool_count; index++) {
        const struct pool_config *pool = &config->pools[index];
        ARRAY_EACH (member, topology->current.members[index],
                    topology_new_ring(topology, pool).mark != 0 ? pool->servers.count : 0)
            gains[*member] = true;
    }
}

bool ring_change_affects(const struct topology *topology, const struct pool_config *pool)
{
    ARRAY_EACH (former, topology->others.formers, topology->others.former_count) {
        const struct pool_config *before = config_find_pool(former->config, pool->name);
        if (before != NULL && before->fingerprint != pool->fingerprint)
            return true;
    }
    return false;
}

static bool hashes_alike(const struct pool_config *one, const struct pool_config *other)
{
    for (size_t index = 0; index < setting_count; index++) {
        const char *ours = one->section.setting_texts[index],
                   *theirs = other->section.setting_texts[index];
        if (settings[index].moves_keys && ours != theirs &&
            (ours == NULL || theirs == NULL || strcmp(ours, theirs) != 0))
            return false;
    }
    bool is_alike = one->prefixes.count == other->prefixes.count;
    for (size_t index = 0; is_alike && index < one->prefixes.count; index++)
        is_alike = strcmp(one->prefixes.items[index], other->prefixes.items[index]) == 0;
    return is_alike && one->replicas == other->replicas &&
           memcmp(&one->hash_secret, &other->hash_secret, sizeof one->hash_secret) == 0;
}

/* Under these placements, and without zones, a server's rank does not depend on the others. */
static bool only_adds_servers(const struct pool_config *before, const struct pool_config *after)
{
    if ((after->scheme != SCHEME_KETAMA && after->scheme != SCHEME_RENDEZVOUS) ||
        !hashes_alike(before, after) || before->shards.count + after->shards.count > 0 ||
        (after->replicas > 1 && (zones_are_used(before) || zones_are_used(after))))
        return false;
    ARRAY_EACH (old, before->servers.items, before->servers.count) {
        const struct server_config *now = config_find_server(&after->servers, &old->address);
        if (now == NULL || now->weight != old->weight ||
            strcmp(server_label(now), server_label(old)) != 0)
            return false;
    }
    return true;
}

bool ring_change_may_give_keys(const struct config *before, const struct config *after,
                               const struct address *server)
{
    ARRAY_EACH (pool, after->pools, after->pool_count) {
        const struct pool_config *old = config_find_pool(before, pool->name);
        if (config_find_server(&pool->servers, server) != NULL &&
            (old != NULL || !pool->is_only_mirror) &&
            (old == NULL || config_find_server(&old->servers, server) == NULL ||
             !has_same_prefixes(before, after) ||
             (old->fingerprint != pool->fingerprint && !only_adds_servers(old, pool))))
            return true;
    }
    return false;
}

bool ring_change_may_take_keys(const struct topology *topology, const struct server *server)
{
    ARRAY_EACH (former, topology->others.formers, topology->others.former_count) {
        if (former->absent != NO_STAND_IN ||
            ring_change_may_give_keys(topology->current.config, former->config, &server->address))
            return true;
    }
    return false;
}
