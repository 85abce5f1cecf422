#include "config/routes.h"

#include <stdlib.h>

#include "base/memory.h"
#include "config/settings.h"

static int longest_first(const void *left_route, const void *right_route)
{
    const struct prefix_route *left = left_route, *right = right_route;
    if (left->prefix.length != right->prefix.length)
        return left->prefix.length < right->prefix.length ? 1 : -1;
    int order = strcmp(left->prefix.data, right->prefix.data);
    return order != 0 ? order : (int)left->pool - (int)right->pool;
}

static bool find_default_pool(struct config *config, unsigned *line, struct problem *problem)
{
    const struct pool_config *found = NULL;
    for (size_t index = 0; index < config->pool_count; index++) {
        const struct pool_config *pool = &config->pools[index];
        *line = pool->section.line;
        if (pool->prefixes.count > 0)
            continue;
        if (found != NULL)
            return problem_set(
                problem,
                "pool %s needs a prefix: pool %s on line %u already takes the keys that match none",
                pool->name, found->name, found->section.line);
        found = pool;
        config->default_pool = index;
    }
    return found != NULL ||
           problem_set(problem,
                       "every pool has a prefix; leave one without, to take the other keys");
}

bool routes_build(struct config *config, unsigned *line, struct problem *problem)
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
        *line = settings_line(&config->pools[route->pool].section, "prefix");
        if (slice_equal(route[-1].prefix, route->prefix))
            return problem_set(problem, "duplicate prefix %s; pool %s has it already",
                               route->prefix.data, config->pools[route[-1].pool].name);
    }
    return find_default_pool(config, line, problem);
}
