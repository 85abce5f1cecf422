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

/* A pool with a listener of its own takes the other keys only if no other pool is there for that.
 */
static bool find_default_pool(struct config *config, bool may_listen, struct problem *problem)
{
    const struct pool_config *found = NULL;
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        problem->line = pool->section.line;
        if (pool->prefixes.count > 0 || (pool->listen.count > 0 && !may_listen))
            continue;
        if (found != NULL && may_listen)
            return problem_set(problem,
                               "pools %s and %s each have a listener, so neither takes the "
                               "keys from that of [proxy]; add a pool without listen and prefix",
                               found->name, pool->name);
        if (found != NULL)
            return problem_set(
                problem,
                "pool %s needs a prefix: pool %s on line %u already takes the keys that match none",
                pool->name, found->name, found->section.line);
        found = pool;
        config->default_pool = (size_t)(pool - config->pools);
    }
    return found != NULL ||
           problem_set(problem,
                       "every pool has a prefix; leave one without, to take the other keys");
}

static bool choose_default_pool(struct config *config, struct problem *problem)
{
    bool has_plain = false;
    ARRAY_EACH (pool, config->pools, config->pool_count)
        has_plain |= pool->prefixes.count + pool->listen.count == 0;
    return !config_has_shared_listener(config) || find_default_pool(config, !has_plain, problem);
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
    return choose_default_pool(config, problem);
}
