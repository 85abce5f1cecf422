#include "config/pool.h"

#include <stdlib.h>

#include "base/memory.h"
#include "config/settings.h"

static bool build_placement(struct pool_config *pool, struct problem *problem)
{
    struct member *members = memory_zeroed(pool->servers.count, sizeof *members);
    for (size_t index = 0; index < pool->servers.count; index++) {
        const struct server_config *server = &pool->servers.items[index];
        members[index] = (struct member){.label = server_label(server), .weight = server->weight};
    }
    struct placement_plan plan = {
        .scheme = (enum scheme_kind)pool->scheme,
        .hash = (enum hash_kind)pool->hash,
        .vnodes = (uint32_t)pool->vnodes,
        .members = members,
        .count = pool->servers.count,
    };
    if (placement_check(&plan, problem))
        pool->placement = placement_build(&plan);
    free(members);
    return pool->placement != NULL;
}

bool pool_finish(struct pool_config *pool, unsigned *line, struct problem *problem)
{
    *line = pool->section.line;
    settings_apply_defaults(&pool->section, SECTION_POOL);
    if (pool->servers.count == 0)
        return problem_set(problem, "pool %s has no server; add \"server = HOST:PORT\"",
                           pool->name);
    return build_placement(pool, problem) || problem_prefix(problem, "pool %s", pool->name);
}
