#include "proxy/topology.h"

#include <stdlib.h>

#include "base/memory.h"

static uint32_t *join_pool(struct topology *topology, const struct pool_config *pool)
{
    uint32_t *members = memory_zeroed(pool->servers.count, sizeof *members);
    for (size_t member = 0; member < pool->servers.count; member++) {
        struct topology_server *entry = topology->servers;
        while (!address_equal(&entry->server->address, &pool->servers.items[member].address))
            entry++;
        members[member] = (uint32_t)(entry - topology->servers);
        if (entry->pool == NULL)
            entry->pool = pool;
    }
    return members;
}

struct topology *topology_create(struct config *config, uint64_t version,
                                 struct server *const *servers, size_t count)
{
    struct topology *topology = memory_zeroed(1, sizeof *topology);
    topology->references = 1;
    topology->version = version;
    topology->config = config;
    topology->servers = memory_zeroed(count, sizeof *topology->servers);
    topology->server_count = count;
    for (size_t index = 0; index < count; index++)
        topology->servers[index].server = server_retain(servers[index]);
    topology->members = memory_zeroed(config->pool_count, sizeof *topology->members);
    for (size_t index = 0; index < config->pool_count; index++)
        topology->members[index] = join_pool(topology, &config->pools[index]);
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
    for (size_t index = 0; index < topology->server_count; index++)
        server_release(topology->servers[index].server);
    for (size_t index = 0; index < topology->config->pool_count; index++)
        free(topology->members[index]);
    free(topology->members);
    free(topology->servers);
    config_free(topology->config);
    free(topology);
}

size_t topology_live_servers(const struct topology *topology)
{
    size_t count = 0;
    for (size_t index = 0; index < topology->server_count; index++)
        count += server_state_takes_requests(topology->servers[index].server->state);
    return count;
}
