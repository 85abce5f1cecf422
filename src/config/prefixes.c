#include "config/prefixes.h"

#include <stdlib.h>

#include "base/memory.h"
#include "config/listeners.h"
#include "config/settings.h"

static int longest_first(const void *left_route, const void *right_route)
{
    const struct prefix_route *left = left_route, *right = right_route;
    if (left->prefix.length != right->prefix.length)
        return left->prefix.length < right->prefix.length ? 1 : -1;
    int order = strcmp(left->prefix.data, right->prefix.data);
    return order != 0 ? order : (int)left->pool - (int)right->pool;
}

/* The keys that match no prefix go to the pool with the strongest claim, which is the first here.
 */
enum claim {
    CLAIM_PLAIN,     /* It has no other way of getting keys. */
    CLAIM_MIRRORING, /* It is a mirror, and has mirror lines that only clients' keys would use. */
    CLAIM_LISTENING,
    CLAIM_MIRROR,
    CLAIM_NONE,
};

static enum claim claim_of(const struct pool_config *pool)
{
    return pool->prefixes.count > 0  ? CLAIM_NONE
           : pool->listen.count > 0  ? CLAIM_LISTENING
           : !pool->is_mirror        ? CLAIM_PLAIN
           : pool->mirrors.count > 0 ? CLAIM_MIRRORING
                                     : CLAIM_MIRROR;
}

static bool refuse_rival(const struct pool_config *first, const struct pool_config *rival,
                         struct problem *problem)
{
    if (claim_of(rival) == CLAIM_LISTENING)
        return problem_set(problem,
                           "pools %s and %s each have a listener, so neither takes the "
                           "keys from that of [proxy]; add a pool without listen and prefix",
                           first->name, rival->name);
    return problem_set(
        problem,
        "pool %s needs a prefix: pool %s on line %u already takes the keys that match none",
        rival->name, first->name, first->section.line);
}

static bool choose_default_pool(struct config *config, struct problem *problem)
{
    enum claim best = CLAIM_NONE;
    const struct pool_config *found = NULL;
    ARRAY_EACH (pool, config->pools, config->pool_count)
        best = MIN(best, claim_of(pool));
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        problem->line = pool->section.line;
        if (claim_of(pool) != best || best == CLAIM_NONE)
            continue;
        if (found != NULL)
            return refuse_rival(found, pool, problem);
        found = pool;
        config->default_pool = (size_t)(pool - config->pools);
    }
    return found != NULL ||
           problem_set(problem,
                       "every pool has a prefix; leave one without, to take the other keys");
}

bool prefixes_build_routes(struct config *config, struct problem *problem)
{
    for (size_t pool = 0; pool < config->pool_count; pool++) {
        const struct text_list *prefixes = &config->pools[pool].prefixes;
        config->routes = memory_resize(config->routes, config->route_count + prefixes->count,
                                       sizeof *config->routes);
        for (size_t index = 0; index < prefixes->count; index++)
            config->routes[config->route_count++] =
                (struct prefix_route){slice_of(prefixes->items[index]), pool};
    }
    if (config->route_count > 1)
        qsort(config->routes, config->route_count, sizeof *config->routes, longest_first);
    for (size_t index = 1; index < config->route_count; index++) {
        const struct prefix_route *route = &config->routes[index];
        problem->line = settings_line(&config->pools[route->pool].section, "prefix");
        if (slice_equal(route[-1].prefix, route->prefix))
            return problem_set(problem, "duplicate prefix %s; pool %s has it already",
                               route->prefix.data, config->pools[route[-1].pool].name);
    }
    return !config_has_shared_listener(config) || choose_default_pool(config, problem);
}
