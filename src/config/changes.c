#include "config/changes.h"

#include <stdio.h>

#include "base/log.h"
#include "base/memory.h"
#include "config/lists.h"
#include "config/settings.h"

void changes_remember(struct section *started, const struct config *config)
{
    *started = (struct section){0};
    for (size_t index = 0; index < setting_count; index++) {
        if (settings[index].needs_restart)
            started->setting_texts[index] =
                memory_string(slice_of(settings_text(&config->proxy.section, &settings[index])));
    }
}

static size_t log_settings(const char *where, const struct section *started,
                           const struct section *old, const struct section *new)
{
    size_t count = 0;
    ARRAY_EACH (setting, settings, setting_count) {
        const char *before = settings_text(setting->needs_restart ? started : old, setting);
        const char *after = settings_text(new, setting);
        if (setting->add == lists_add_server || strcmp(before, after) == 0)
            continue;
        count++;
        if (setting->needs_restart)
            log_warning("%s: changing %s to %s needs a restart; it stays %s", where, setting->name,
                        after, before);
        else
            log_info("%s: %s changed from %s to %s", where, setting->name, before, after);
    }
    return count;
}

static size_t log_server(const char *where, const struct server_config *old,
                         const struct server_config *new)
{
    const char *address = new->address.text;
    if (old == NULL) {
        log_info("%s: added server %s", where, address);
        return 1;
    }
    bool renamed = strcmp(server_label(old), server_label(new)) != 0;
    if (renamed)
        log_info("%s: name of server %s changed from %s to %s", where, address, server_label(old),
                 server_label(new));
    if (old->weight != new->weight)
        log_info("%s: weight of server %s changed from %s to %s", where, address,
                 quantity_format(QUANTITY_WEIGHT, old->weight).text,
                 quantity_format(QUANTITY_WEIGHT, new->weight).text);
    if (old->zone.id != new->zone.id)
        log_info("%s: zone of server %s changed from %s to %s", where, address,
                 zone_label(&old->zone), zone_label(&new->zone));
    return (size_t)renamed + (old->weight != new->weight) + (old->zone.id != new->zone.id);
}

static size_t log_servers(const char *where, const struct server_list *old,
                          const struct server_list *new)
{
    size_t count = 0;
    for (size_t index = 0; index < new->count; index++)
        count += log_server(where, config_find_server(old, &new->items[index].address),
                            &new->items[index]);
    for (size_t index = 0; index < old->count; index++) {
        if (config_find_server(new, &old->items[index].address) == NULL) {
            log_info("%s: removed server %s", where, old->items[index].address.text);
            count++;
        }
    }
    return count;
}

bool changes_secret(const struct pool_config *old, const struct pool_config *new)
{
    return new->hash ==
           old->hash &&memcmp(&old->hash_secret, &new->hash_secret, sizeof old->hash_secret) != 0;
}

bool changes_positions(const struct pool_config *old, const struct pool_config *new)
{
    const struct scheme *scheme = &schemes[new->scheme];
    if (old->scheme != new->scheme || !scheme->is_positional || scheme->order != ORDER_LISTED)
        return false;
    for (size_t index = 0; index < new->servers.count; index++) {
        const struct server_config *before =
            config_find_server(&old->servers, &new->servers.items[index].address);
        if (before != NULL && before != &old->servers.items[index])
            return true;
    }
    return false;
}

static size_t log_access(const char *where, const struct access *old, const struct access *new)
{
    if (old == NULL || new == NULL || old->fingerprint == new->fingerprint)
        return 0;
    log_info("%s: certificates, keys or users changed", where);
    return 1;
}

static size_t log_unnamed_changes(const char *where, const struct pool_config *old,
                                  const struct pool_config *new)
{
    bool secret = changes_secret(old, new), positions = changes_positions(old, new);
    if (secret)
        log_info("%s: the hash secret changed", where);
    if (positions)
        log_info("%s: servers changed their positions in the list", where);
    bool shards = old->shards.count + new->shards.count > 0 && old->ring_id != new->ring_id;
    if (shards)
        log_info("%s: the ring changed, in which some server has several names", where);
    return log_access(where, old->access, new->access) + secret + positions + shards;
}

/* Either pool may be NULL. */
static size_t log_pool(const struct pool_config *old, const struct pool_config *new)
{
    static const struct server_list none;
    char where[64];
    snprintf(where, sizeof where, "pool %s", old != NULL ? old->name : new->name);
    if (old != NULL && new != NULL) {
        size_t count = log_settings(where, &old->section, &old->section, &new->section);
        count += log_unnamed_changes(where, old, new);
        return count + log_servers(where, &old->servers, &new->servers);
    }
    log_info("%s %s", old == NULL ? "added" : "removed", where);
    if (old == NULL && new->listen.count > 0)
        log_warning("%s: its listener is opened only by a restart", where);
    return 1 + log_servers(where, old != NULL ? &old->servers : &none,
                           new != NULL ? &new->servers : &none);
}

size_t changes_log(const struct section *started, const struct config *old,
                   const struct config *new)
{
    size_t count = log_settings("proxy", started, &old->proxy.section, &new->proxy.section);
    count += log_access("proxy", old->proxy.access, new->proxy.access);
    if (old->step != new->step) {
        static const char *const steps[] = {"none", "joining or leaving", "joined or left"};
        log_info("servers' state marks changed from %s to %s", steps[old->step], steps[new->step]);
        count++;
    }
    ARRAY_EACH (pool, new->pools, new->pool_count)
        count += log_pool(config_find_pool(old, pool->name), pool);
    for (size_t index = 0; index < old->pool_count; index++) {
        if (config_find_pool(new, old->pools[index].name) == NULL)
            count += log_pool(&old->pools[index], NULL);
    }
    return count;
}
