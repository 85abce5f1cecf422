#include "config/config.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "config/access.h"
#include "config/discovery.h"
#include "config/marks.h"
#include "config/pool.h"
#include "config/reader.h"
#include "config/routes.h"
#include "config/settings.h"
#include "config/text.h"

#define LARGEST_FILE (4 * MIB)
#define MOST_POOLS 256

struct builder {
    struct config *config;
    struct section *section; /* NULL before the first header */
    enum section_kind kind;
};

const struct pool_config *config_find_pool(const struct config *config, const char *name)
{
    for (size_t index = 0; index < config->pool_count; index++) {
        if (strcmp(config->pools[index].name, name) == 0)
            return &config->pools[index];
    }
    return NULL;
}

const struct server_config *config_find_server(const struct server_list *servers,
                                               const struct address *address)
{
    for (size_t index = 0; index < servers->count; index++) {
        if (address_equal(&servers->items[index].address, address))
            return &servers->items[index];
    }
    return NULL;
}

static bool fold_pool_name(char *name, struct problem *problem)
{
    for (; *name != '\0'; name++) {
        if (!isalnum((unsigned char)*name) && !strchr("_-.", *name))
            return problem_set(problem, "a pool's name may have letters, digits, _, - and . only");
        *name = (char)tolower((unsigned char)*name);
    }
    return true;
}

static bool begin_pool(struct builder *builder, struct slice name, unsigned line,
                       struct problem *problem)
{
    struct config *config = builder->config;
    if (!text_unquote(&name, problem))
        return false;
    config->pools = memory_resize(config->pools, config->pool_count + 1, sizeof *config->pools);
    struct pool_config *pool = &config->pools[config->pool_count++];
    *pool = (struct pool_config){.section.line = line};
    pool->name = memory_string(name.length > 0 ? name : SLICE("main"));
    builder->section = &pool->section;
    builder->kind = SECTION_POOL;
    if (!fold_pool_name(pool->name, problem))
        return false;
    const struct pool_config *first = config_find_pool(config, pool->name);
    if (first != pool)
        return problem_set(problem, "pool %s is already on line %u", pool->name,
                           first->section.line);
    return config->pool_count <= MOST_POOLS ||
           problem_set(problem, "there can be at most %d pools", MOST_POOLS);
}

static bool on_section(void *context, struct slice header, unsigned line, struct problem *problem)
{
    struct builder *builder = context;
    struct slice name = header;
    if (text_is(text_split(&name, " \t"), "pool"))
        return begin_pool(builder, name, line, problem);
    if (!text_is(header, "proxy"))
        return problem_set(problem, "unknown section [%s]; there are [proxy] and [pool NAME]",
                           log_escape(header).text);
    builder->section = &builder->config->proxy.section;
    builder->kind = SECTION_PROXY;
    if (builder->section->line != 0)
        return problem_set(problem, "[proxy] is already on line %u", builder->section->line);
    builder->section->line = line;
    return true;
}

static bool on_setting(void *context, struct slice name, struct slice value, unsigned line,
                       struct problem *problem)
{
    struct builder *builder = context;
    return settings_apply(builder->section, builder->kind, name, value, line, problem);
}

static bool finish(struct config *config, const char *file_name,
                   const struct config_context *context, unsigned *line, struct problem *problem)
{
    settings_apply_defaults(&config->proxy.section, SECTION_PROXY);
    if (config->pool_count == 0)
        return problem_set(problem, "no pool; add \"[pool main]\" and \"server = HOST:PORT\"");
    if (!marks_apply(config, context->is_other_side, line, problem))
        return false;
    for (size_t index = 0; index < config->pool_count; index++) {
        if (!pool_finish(&config->pools[index], &config->discoveries, file_name, context, line,
                         problem))
            return false;
    }
    return routes_build(config, line, problem) &&
           access_finish(config, file_name, context, line, problem);
}

static struct config *parse_one_side(struct slice text, const char *file_name,
                                     const struct config_context *context, struct problem *problem)
{
    struct builder builder = {.config = memory_zeroed(1, sizeof *builder.config)};
    struct reader_callbacks callbacks = {on_section, on_setting, &builder};
    unsigned line;
    builder.config->source = (struct slice){memory_string(text), text.length};
    if (reader_read(text, &callbacks, &line, problem) &&
        finish(builder.config, file_name, context, &line, problem))
        return builder.config;
    problem_prefix(problem, "%s:%u", file_name, line > 0 ? line : 1);
    config_free(builder.config);
    return NULL;
}

struct config *config_parse(struct slice text, const char *file_name,
                            const struct config_context *context, struct problem *problem)
{
    struct config *config = parse_one_side(text, file_name, context, problem);
    if (config == NULL || config->step == STEP_NONE)
        return config;
    struct config_context same = {&config->discoveries, .secrets = config, .is_other_side = true};
    config->other_side = parse_one_side(text, file_name, &same, problem);
    if (config->other_side != NULL)
        return config;
    config_free(config);
    return NULL;
}

struct config *config_load(const char *path, const struct config_context *context,
                           struct problem *problem)
{
    struct config *config = NULL;
    struct file_stamp stamp = file_stamp(path);
    char *bytes = memory_zeroed(LARGEST_FILE + 1, 1);
    FILE *file = fopen(path, "re");
    size_t length = file != NULL ? fread(bytes, 1, LARGEST_FILE + 1, file) : 0;
    if (file == NULL || ferror(file))
        problem_set(problem, "%s: cannot read the file: %m", path);
    else if (length > LARGEST_FILE)
        problem_set(problem, "%s: the file is larger than %zu MiB", path, LARGEST_FILE / MIB);
    else
        config = config_parse((struct slice){bytes, length}, path, context, problem);
    if (config != NULL)
        config->stamp = stamp;
    if (file != NULL)
        fclose(file);
    free(bytes);
    return config;
}

struct config *config_from_assignments(const struct assignment *assignments, size_t count,
                                       struct problem *problem)
{
    struct builder builder = {.config = memory_zeroed(1, sizeof *builder.config)};
    unsigned line = 1;
    bool is_valid = begin_pool(&builder, SLICE(""), line, problem);
    for (const struct assignment *next = assignments; is_valid && next < assignments + count;
         next++) {
        enum section_kind kind = settings_section_of(next->name);
        struct section *section =
            kind == SECTION_POOL ? builder.section : &builder.config->proxy.section;
        is_valid =
            next->value == NULL || settings_apply(section, kind, slice_of(next->name),
                                                  text_trim(slice_of(next->value)), line, problem);
    }
    is_valid = is_valid && finish(builder.config, "", &(struct config_context){0}, &line, problem);
    if (is_valid && (builder.config->step == STEP_NONE ||
                     problem_set(problem, "state= needs a configuration file")))
        return builder.config;
    config_free(builder.config);
    return NULL;
}

uint64_t config_fingerprint(const struct config *config)
{
    uint64_t sum = 0;
    for (size_t index = 0; index < config->pool_count; index++)
        sum += hash_mix(config->pools[index].fingerprint);
    return sum;
}

struct config *config_retain(struct config *config)
{
    config->more_references++;
    return config;
}

static void free_texts(struct text_list *list)
{
    for (size_t index = 0; index < list->count; index++)
        free(list->items[index]);
    free(list->items);
}

static void free_pool(struct pool_config *pool)
{
    for (size_t index = 0; index < pool->servers.count; index++)
        free(pool->servers.items[index].name);
    free(pool->servers.items);
    free(pool->name);
    free(pool->discover.items);
    free_texts(&pool->prefixes);
    free_texts(&pool->hash_skip_prefixes);
    placement_free(pool->placement);
    access_release(pool->access);
    settings_free(&pool->section);
}

void config_free(struct config *config)
{
    if (config == NULL || config->more_references-- > 0)
        return;
    for (size_t index = 0; index < config->pool_count; index++)
        free_pool(&config->pools[index]);
    free(config->pools);
    free(config->routes);
    config_free(config->other_side);
    free((char *)config->source.data);
    discovery_list_free(&config->discoveries);
    free(config->proxy.admin_listen.items);
    free(config->proxy.listen.items);
    free(config->proxy.listen_tls.items);
    access_release(config->proxy.access);
    settings_free(&config->proxy.section);
    free(config);
}
