#include "config/listeners.h"

#include <stdlib.h>

#include "base/memory.h"
#include "config/lists.h"
#include "config/settings.h"

static bool includes(const struct address_list *list, const struct address *address)
{
    ARRAY_EACH (other, list->items, list->count) {
        if (address_equal(other, address))
            return true;
    }
    return false;
}

static bool check_pool(const struct config *config, const struct pool_config *pool,
                       struct problem *problem)
{
    settings_is_set(&pool->section, "listen", problem);
    ARRAY_EACH (address, pool->listen.items, pool->listen.count) {
        if (includes(&config->proxy.listen, address) ||
            includes(&config->proxy.listen_tls, address))
            return problem_set(problem, "[proxy] listens on %s too; give it another listen address",
                               address->text);
        for (const struct pool_config *earlier = config->pools; earlier < pool; earlier++) {
            if (includes(&earlier->listen, address))
                return problem_set(problem, "pool %s listens on %s already", earlier->name,
                                   address->text);
        }
    }
    for (const struct pool_config *earlier = config->pools; earlier < pool; earlier++) {
        if (earlier->scope == pool->scope && (pool_uses_scope(earlier) || pool_uses_scope(pool)))
            return problem_set(problem, "pools %s and %s have names with the same hash; rename one",
                               earlier->name, pool->name);
    }
    return true;
}

bool listeners_finish(struct config *config, struct problem *problem)
{
    bool needs_default = settings_line(&config->proxy.section, "listen") != 0;
    ARRAY_EACH (pool, config->pools, config->pool_count)
        needs_default |=
            (pool->listen.count == 0 && (!pool->is_mirror || pool->mirrors.count > 0)) ||
            pool->prefixes.count > 0;
    if (!needs_default) {
        config->proxy.listen.count = 0;
        settings_forget(&config->proxy.section, "listen");
    }
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        if (!check_pool(config, pool, problem))
            return false;
    }
    return true;
}

struct address_list listeners_without_tls(const struct config *config)
{
    struct address_list all = lists_copy_addresses(&config->proxy.listen);
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        all.items = memory_resize(all.items, all.count + pool->listen.count, sizeof *all.items);
        ARRAY_EACH (address, pool->listen.items, pool->listen.count)
            all.items[all.count++] = *address;
    }
    return all;
}

/* Clashes */

struct listener_line {
    const struct address *address;
    const char *setting;
    unsigned line;
};

static bool covers(const struct address *wide, const struct address *narrow)
{
    bool is_local_name = narrow->kind == ADDRESS_NAME && address_is_local(narrow);
    return (strcmp(wide->host, "0.0.0.0") == 0 &&
            (narrow->kind == ADDRESS_IPV4 || is_local_name)) ||
           (strcmp(wide->host, "::") == 0 && narrow->kind == ADDRESS_IPV6) ||
           (strcmp(wide->host, "127.0.0.1") == 0 && is_local_name);
}

static bool clashes(const struct address *one, const struct address *other)
{
    return address_equal(one, other) ||
           (one->port == other->port && (covers(one, other) || covers(other, one)));
}

static size_t add_lines(struct listener_line **lines, size_t count, const struct section *section,
                        const char *setting, const struct address_list *addresses)
{
    *lines = memory_resize(*lines, count + addresses->count, sizeof **lines);
    ARRAY_EACH (address, addresses->items, addresses->count)
        (*lines)[count++] =
            (struct listener_line){address, setting, settings_line(section, setting)};
    return count;
}

void listeners_find_clashes(const struct config *config,
                            void (*report)(void *context, const struct problem *clash),
                            void *context)
{
    const struct proxy_config *proxy = &config->proxy;
    struct listener_line *lines = NULL;
    size_t count = add_lines(&lines, 0, &proxy->section, "listen", &proxy->listen);
    count = add_lines(&lines, count, &proxy->section, "listen_tls", &proxy->listen_tls);
    count = add_lines(&lines, count, &proxy->section, "admin_listen", &proxy->admin_listen);
    ARRAY_EACH (pool, config->pools, config->pool_count)
        count = add_lines(&lines, count, &pool->section, "listen", &pool->listen);
    ARRAY_EACH (later, lines, count) {
        const struct listener_line *earlier = lines;
        while (earlier < later && !clashes(earlier->address, later->address))
            earlier++;
        if (earlier == later)
            continue;
        struct problem clash = {.line = MAX(earlier->line, later->line)};
        problem_set(&clash, "%s = %s and %s = %s cannot both listen; give one another port",
                    earlier->setting, earlier->address->text, later->setting, later->address->text);
        report(context, &clash);
    }
    free(lines);
}

bool listeners_advice(const struct config *config, const struct pool_config *pool,
                      struct problem *advice)
{
    for (const struct pool_config *earlier = config->pools; earlier < pool; earlier++) {
        ARRAY_EACH (server, pool->servers.items,
                    earlier->listen.count + pool->listen.count > 0 ? pool->servers.count : 0) {
            if (config_find_server(&earlier->servers, &server->address) != NULL)
                return !problem_set(advice,
                                    "pool %s: pool %s has server %s too, so they share its items; "
                                    "a flush or a ring change of one costs the other hits",
                                    pool->name, earlier->name, server->address.text);
        }
    }
    return false;
}
