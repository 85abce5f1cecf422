#include "config/marks.h"

#include <stdlib.h>

#include "base/log.h"
#include "config/text.h"

bool marks_parse(struct slice word, struct server_config *server, struct problem *problem)
{
    static const char *const words[] = {"leaving", "joining", "left", "joined"};
    for (size_t index = 0; index < 4; index++) {
        if (text_is(word, words[index])) {
            server->step = index < 2 ? STEP_ANNOUNCED : STEP_SWITCHED;
            server->is_added = index % 2;
            return true;
        }
    }
    return problem_set(problem, "state \"%s\" is not one of: joining, leaving, joined, left",
                       log_escape(word).text);
}

static bool find_step(struct config *config, const struct server_list *servers, unsigned *line,
                      struct problem *problem)
{
    for (size_t index = 0; index < servers->count; index++) {
        enum change_step step = servers->items[index].step;
        if (step != STEP_NONE && config->step != STEP_NONE && step != config->step) {
            *line = servers->items[index].line;
            return problem_set(problem, "joining and leaving cannot be mixed with joined and left; "
                                        "finish one change before announcing the next");
        }
        config->step = step != STEP_NONE ? step : config->step;
    }
    return true;
}

static void keep_one_side(struct server_list *servers, bool is_after)
{
    size_t kept = 0;
    for (size_t index = 0; index < servers->count; index++) {
        const struct server_config *server = &servers->items[index];
        if (server->step == STEP_NONE || server->is_added == is_after)
            servers->items[kept++] = *server;
        else
            free(server->name);
    }
    servers->count = kept;
}

bool marks_apply(struct config *config, bool is_other_side, unsigned *line, struct problem *problem)
{
    for (size_t index = 0; index < config->pool_count; index++) {
        if (!find_step(config, &config->pools[index].servers, line, problem))
            return false;
    }
    for (struct pool_config *pool = config->pools; pool < config->pools + config->pool_count;
         pool++) {
        bool had_servers = pool->servers.count > 0;
        keep_one_side(&pool->servers, (config->step == STEP_SWITCHED) != is_other_side);
        if (had_servers && pool->servers.count == 0 && pool->discover.count == 0) {
            *line = pool->section.line;
            return problem_set(problem,
                               "pool %s needs a server both before and after the marked change",
                               pool->name);
        }
    }
    return true;
}
