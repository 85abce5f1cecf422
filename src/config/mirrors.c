#include "config/mirrors.h"

#include <stdio.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/quantity.h"
#include "base/text.h"

#define MOST_MIRRORS 8
#define COMMANDS_USAGE "commands=all, commands=writes or commands=invalidations"

const char *mirror_commands_name(enum mirror_commands commands)
{
    static const char *const names[] = {
        [MIRROR_ALL] = "all", [MIRROR_WRITES] = "writes", [MIRROR_INVALIDATIONS] = "invalidations"};
    return names[commands];
}

/* Reading a line */

static bool set_commands(struct mirror_config *mirror, struct slice word, struct problem *problem)
{
    for (mirror->commands = MIRROR_ALL; mirror->commands <= MIRROR_INVALIDATIONS;
         mirror->commands++) {
        if (text_is(word, mirror_commands_name(mirror->commands)))
            return true;
    }
    return problem_set(problem, "commands \"%s\" is not one of: all, writes, invalidations",
                       log_escape(word).text);
}

static bool set_share(struct mirror_config *mirror, struct slice text, struct problem *problem)
{
    static const struct quantity_range percentages = {QUANTITY_WEIGHT, 1, WHOLE_SHARE};
    /* Without its sign, 0.1 could mean a tenth or a thousandth. */
    return (text.length > 0 && slice_end(text)[-1] == '%' &&
            quantity_parse((struct slice){text.data, text.length - 1}, &percentages, &mirror->share,
                           problem)) ||
           problem_set(
               problem,
               "share \"%s\" is not a percentage above 0 and up to 100, such as 10%% or 0.5%%",
               log_escape(text).text);
}

static bool take_option(struct slice *rest, struct mirror_config *mirror, struct problem *problem)
{
    struct slice option = text_split(rest, "="), value = text_split(rest, " \t");
    bool is_commands = text_is(option, "commands");
    if (!is_commands && !text_is(option, "share"))
        return problem_set(
            problem,
            "unexpected \"%s\" after the pool's name; the options are commands=WORD and share=N%%",
            log_escape(option).text);
    if (is_commands ? mirror->commands != 0 : mirror->share != 0)
        return problem_set(problem, "%s= is given twice", is_commands ? "commands" : "share");
    return text_unquote(&value, problem) &&
           (is_commands ? set_commands : set_share)(mirror, value, problem);
}

bool mirrors_add(void *field, struct slice item, struct problem *problem)
{
    struct mirror_list *list = field;
    struct mirror_config mirror = {.line = problem->line};
    struct slice name = text_split(&item, " \t");
    if (!text_unquote(&name, problem))
        return false;
    if (memchr(name.data, '=', name.length) != NULL)
        return problem_set(problem, "the name of a pool must come first, and no comma after it");
    snprintf(mirror.name, sizeof mirror.name, "%.63s", log_escape(name).text);
    while (item.length > 0) {
        if (!take_option(&item, &mirror, problem))
            return false;
    }
    if (mirror.commands == 0)
        return problem_set(problem, "say what pool %s gets: " COMMANDS_USAGE, mirror.name);
    if (list->count == MOST_MIRRORS)
        return problem_set(problem, "a pool can have at most %d", MOST_MIRRORS);
    mirror.share = mirror.share != 0 ? mirror.share : WHOLE_SHARE;
    list->items = memory_resize(list->items, list->count + 1, sizeof mirror);
    list->items[list->count++] = mirror;
    return true;
}

/* Checking */

static bool find_pool(const struct config *config, struct mirror_config *mirror,
                      struct problem *problem)
{
    struct suggestion suggestion = {.typo = slice_of(mirror->name)};
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        mirror->pool = (size_t)(pool - config->pools);
        if (text_is(suggestion.typo, pool->name))
            return true;
        suggestion_offer(&suggestion, pool->name);
    }
    if (suggestion.word != NULL)
        return problem_set(problem, "there is no pool %s; did you mean %s?", mirror->name,
                           suggestion.word);
    return problem_set(problem, "there is no pool %s", mirror->name);
}

static const struct server_config *find_shared(const struct server_list *ours,
                                               const struct server_list *theirs)
{
    ARRAY_EACH (one, ours->items, ours->count) {
        ARRAY_EACH (other, theirs->items, theirs->count) {
            if (address_is_same_place(&one->address, &other->address))
                return one;
        }
    }
    return NULL;
}

/* A copy that came late would overwrite a newer value of the very item that clients read. */
static bool check_apart(const struct pool_config *pool, const struct pool_config *other,
                        struct problem *problem)
{
    const struct server_config *shared = find_shared(&pool->discover, &other->discover);
    shared = shared != NULL ? shared : find_shared(&pool->servers, &other->servers);
    if (pool == other)
        return problem_set(problem, "pool %s cannot mirror to itself", pool->name);
    if (shared != NULL)
        return problem_set(problem,
                           "pool %s cannot mirror to its own servers, and pool %s has %s too",
                           pool->name, other->name, shared->address.text);
    return true;
}

static bool check_line(struct config *config, const struct pool_config *pool,
                       struct mirror_config *mirror, struct problem *problem)
{
    problem->line = mirror->line;
    if (!find_pool(config, mirror, problem))
        return false;
    struct pool_config *other = &config->pools[mirror->pool];
    other->is_mirror = true;
    for (const struct mirror_config *earlier = pool->mirrors.items; earlier < mirror; earlier++) {
        if (earlier->pool == mirror->pool)
            return problem_set(problem, "pool %s is a mirror on line %u already", other->name,
                               earlier->line);
    }
    return check_apart(pool, other, problem);
}

bool mirrors_find_pools(struct config *config, struct problem *problem)
{
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        ARRAY_EACH (mirror, pool->mirrors.items, pool->mirrors.count) {
            if (!check_line(config, pool, mirror, problem))
                return problem_prefix(problem, "mirror");
        }
    }
    return true;
}

void mirrors_finish(struct config *config)
{
    ARRAY_EACH (pool, config->pools, config->pool_count)
        pool->is_only_mirror =
            pool->is_mirror && pool->listen.count == 0 && !config_shares_pool(config, pool);
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        ARRAY_EACH (mirror, pool->mirrors.items, pool->mirrors.count) {
            struct pool_config *other = &config->pools[mirror->pool];
            other->is_on_trial |= other->is_only_mirror &&
                                  (mirror->commands == MIRROR_ALL || mirror->share < WHOLE_SHARE);
        }
    }
}
