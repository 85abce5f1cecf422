#include "config/pool_checks.h"

#include "config/listeners.h"
#include "config/zones.h"

static bool find_advice(const struct pool_config *pool, struct problem *advice)
{
    if (pool->tls && !pool->tls_verify)
        return !problem_set(
            advice, "pool %s: with tls_verify = off, anybody on the way can pose as its servers",
            pool->name);
    if (pool->hash == HASH_CRC32 && schemes[pool->scheme].points == POINTS_MD5_WORDS &&
        pool->servers.count > 1)
        return !problem_set(
            advice,
            "pool %s: hash crc32 has 15 bits, so placement %s puts nearly every key "
            "on one server; a change to crc32a would spread them",
            pool->name, schemes[pool->scheme].name);
    if (pool->discover.count == 0 && pool->replicas > pool->servers.count)
        return !problem_set(advice,
                            "pool %s: replicas is %u, but each key has only as many copies as "
                            "there are servers: %zu",
                            pool->name, (unsigned)pool->replicas, pool->servers.count);
    if (pool->replicates_to_all && pool->servers.count > pool->replicas)
        return !problem_set(advice,
                            "pool %s: replicas = all is for up to %d servers, so each key is on "
                            "that many of the %zu that were found",
                            pool->name, MOST_REPLICAS, pool->servers.count);
    for (size_t index = 0; index < pool->servers.count; index++) {
        const struct server_config *server = &pool->servers.items[index];
        if (pool->scheme == SCHEME_SPYMEMCACHED && server->name == NULL &&
            server->address.kind == ADDRESS_NAME)
            return !problem_set(advice,
                                "pool %s: spymemcached hashes a host name together with its "
                                "address; to match it, give %s name=%s/IP:%u",
                                pool->name, server->address.text, server->address.host,
                                server->address.port);
        if (placement_share(pool->placement, index) == 0)
            return !problem_set(advice,
                                "pool %s: server %s gets no keys, because its weight is too small",
                                pool->name, server->address.text);
    }
    return false;
}

/* This is how ElastiCache names a cluster's configuration endpoint. */
static bool find_listed_endpoint(const struct pool_config *pool, const struct server_list *lines,
                                 struct problem *advice)
{
    ARRAY_EACH (line, lines->items, lines->count) {
        if (line->address.kind == ADDRESS_NAME && line->kind == DISCOVER_ADDRESSES &&
            strcasestr(line->address.host, ".cfg.") != NULL)
            return !problem_set(advice,
                                "pool %s: %s looks like a configuration endpoint, which leads to "
                                "another node each time; write discover_cluster = %s instead",
                                pool->name, line->address.host, line->address.text);
    }
    return false;
}

void pool_advise(const struct config *config, const struct pool_config *pool,
                 void (*advise)(const char *advice))
{
    struct problem advice;
    if (find_advice(pool, &advice))
        advise(advice.text);
    if (pool == config->pools && config->unexpanded_line != 0 &&
        !problem_set(&advice,
                     "line %u: its ${ is taken as text; if it is meant as a variable, set "
                     "expand_variables = on in [proxy]",
                     config->unexpanded_line))
        advise(advice.text);
    if (find_listed_endpoint(pool, &pool->servers, &advice) ||
        find_listed_endpoint(pool, &pool->discover, &advice))
        advise(advice.text);
    if (pool->is_only_mirror && pool->mirrors.count > 0 &&
        !problem_set(&advice,
                     "pool %s: it gets only copies, which are never mirrored again, so its own "
                     "mirror lines have no effect",
                     pool->name))
        advise(advice.text);
    if (listeners_advice(config, pool, &advice))
        advise(advice.text);
    if (zones_advice(config, pool, &advice))
        advise(advice.text);
    if (zones_are_unequal(pool, &advice))
        advise(advice.text);
}

static bool is_listened_on(const struct address *server, const struct address_list *listening)
{
    ARRAY_EACH (listener, listening->items, listening->count) {
        struct address loopback = {ADDRESS_IPV4, .port = listener->port, .host = "127.0.0.1"};
        if (address_is_same_place(server, listener) ||
            (strcmp(listener->host, "0.0.0.0") == 0 && address_is_same_place(server, &loopback)))
            return true;
    }
    return false;
}

bool pool_check_for_loop(const struct pool_config *pool, const struct address_list *listening,
                         const char *file_name, struct problem *problem)
{
    ARRAY_EACH (server, pool->servers.items, pool->servers.count) {
        if (!is_listened_on(&server->address, listening))
            continue;
        problem_set(problem,
                    "server %s is where mcring itself listens; choose another listen address",
                    server->address.text);
        problem->line = server->line;
        return file_name != NULL && problem_prefix(problem, "%s:%u", file_name, server->line);
    }
    return true;
}
