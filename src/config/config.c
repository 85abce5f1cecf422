#include "config/config.h"

#include <stdlib.h>

#include "net/tls.h"

const struct pool_config *config_find_pool(const struct config *config, const char *name)
{
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        if (strcmp(pool->name, name) == 0)
            return pool;
    }
    return NULL;
}

const struct server_config *config_find_server(const struct server_list *servers,
                                               const struct address *address)
{
    ARRAY_EACH (server, servers->items, servers->count) {
        if (address_equal(&server->address, address))
            return server;
    }
    return NULL;
}

uint64_t config_fingerprint(const struct config *config)
{
    uint64_t sum = 0;
    ARRAY_EACH (pool, config->pools, config->pool_count)
        sum += hash_mix((uint64_t)pool->fingerprint + pool->is_on_trial);
    return sum;
}

struct access *access_retain(struct access *access)
{
    if (access != NULL)
        access->references++;
    return access;
}

void access_release(struct access *access)
{
    if (access == NULL || --access->references > 0)
        return;
    tls_context_free(access->tls);
    users_free(&access->users);
    free(access);
}

void section_free(struct section *section)
{
    for (size_t index = 0; index < SETTING_LIMIT; index++)
        free(section->setting_texts[index]);
}

void discovery_list_free(struct discovery_list *list)
{
    for (size_t index = 0; index < list->count; index++)
        free(list->items[index].servers);
    free(list->items);
    *list = (struct discovery_list){0};
}

struct config *config_retain(struct config *config)
{
    config->extra_references++;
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
    ARRAY_EACH (server, pool_members(pool)->items, pool_members(pool)->count)
        free(server->name);
    free(pool->shards.items);
    free(pool->listen.items);
    free(pool->mirrors.items);
    free(pool->fleet_contacts.items);
    free(pool->servers.items);
    free(pool->name);
    free(pool->discover.items);
    free_texts(&pool->prefixes);
    free_texts(&pool->hash_skip_prefixes);
    placement_free(pool->placement);
    access_release(pool->access);
    section_free(&pool->section);
}

static void free_contents(struct config *config)
{
    ARRAY_EACH (pool, config->pools, config->pool_count)
        free_pool(pool);
    free(config->routes);
    config_free(config->other_step);
    free((char *)config->source.data);
    discovery_list_free(&config->discoveries);
    free(config->proxy.admin_listen.items);
    free(config->proxy.listen.items);
    free(config->proxy.listen_tls.items);
    access_release(config->proxy.access);
    section_free(&config->proxy.section);
}

void config_free(struct config *config)
{
    if (config == NULL || config->extra_references-- > 0)
        return;
    if (!config->is_view)
        free_contents(config);
    config_free(config->lenders[0]);
    config_free(config->lenders[1]);
    free(config->pools);
    free(config);
}
