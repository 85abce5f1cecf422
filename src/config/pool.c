#include "config/pool.h"

#include <stdlib.h>

#include "base/decimal.h"
#include "base/memory.h"
#include "base/text.h"
#include "config/discovery.h"
#include "config/listeners.h"
#include "config/lists.h"
#include "config/mirrors.h"
#include "config/prefixes.h"
#include "config/settings.h"

#define FINGERPRINT_KEYS 256

/* State marks, by which one file describes both sides of a ring change */

static bool find_step(struct config *config, const struct pool_config *pool,
                      struct problem *problem)
{
    ARRAY_EACH (server, pool->servers.items, pool->servers.count) {
        enum change_step step = server->step;
        if (step != STEP_NONE && pool->fleet != NULL) {
            problem->line = server->line;
            return problem_set(problem, "a pool with fleet needs no state marks; finish the marked "
                                        "change first, and from then on only edit the list");
        }
        if (step != STEP_NONE && config->step != STEP_NONE && step != config->step) {
            problem->line = server->line;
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
    ARRAY_EACH (server, servers->items, servers->count) {
        if (server->step == STEP_NONE || server->is_added == is_after)
            servers->items[kept++] = *server;
        else
            free(server->name);
    }
    servers->count = kept;
}

/* Sets `config->step`, and drops the servers that belong only to the unwanted side. */
static bool apply_marks(struct config *config, bool is_other_step, struct problem *problem)
{
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        if (!find_step(config, pool, problem))
            return false;
    }
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        bool had_servers = pool->servers.count > 0;
        keep_one_side(&pool->servers, (config->step == STEP_SWITCHED) != is_other_step);
        if (had_servers && pool->servers.count == 0 && pool->discover.count == 0) {
            problem->line = pool->section.line;
            return problem_set(problem,
                               "pool %s needs a server both before and after the marked change",
                               pool->name);
        }
    }
    return true;
}

/* One pool */

static struct slice stop_of(const struct pool_config *pool)
{
    struct slice stop = slice_of(pool->hash_stop != NULL ? pool->hash_stop : "");
    return text_is(stop, "off") ? SLICE("") : stop;
}

static void apply_defaults(struct pool_config *pool)
{
    settings_apply_defaults(&pool->section, SECTION_POOL);
    const struct scheme *scheme = &schemes[pool->scheme];
    settings_default(&pool->section, "hash", hash_functions[scheme->hash].name);
    if (scheme->vnodes != 0)
        settings_default(&pool->section, "vnodes",
                         quantity_format(QUANTITY_COUNT, scheme->vnodes).text);
    if (scheme->stop != NULL)
        settings_default(&pool->section, "hash_stop", scheme->stop);
    /* Where there is no stop anyway, saying so must not count as another ring. */
    if (scheme->stop == NULL && stop_of(pool).length == 0) {
        settings_forget(&pool->section, "hash_stop");
        pool->hash_stop = NULL;
    }
    pool->replicates_to_all = pool->replicas == REPLICAS_ALL;
}

static bool check_weights(const struct pool_config *pool, struct problem *problem)
{
    const struct scheme *scheme = &schemes[pool->scheme];
    ARRAY_EACH (server, pool->servers.items, pool->servers.count) {
        problem->line = server->line;
        if (scheme->weights == WEIGHTS_NONE && server->weight != WEIGHT_ONE)
            return problem_set(problem, "placement %s has no weights%s", scheme->name,
                               pool->scheme == SCHEME_LIBMEMCACHED_CONSISTENT
                                   ? "; if the client applies them, write placement = libmemcached "
                                     "and hash = one_at_a_time"
                                   : "");
        if (scheme->weights == WEIGHTS_WHOLE && server->weight % WEIGHT_ONE != 0)
            return problem_set(problem, "placement %s needs each weight to be a whole number",
                               scheme->name);
    }
    return true;
}

static bool check_hashing(const struct pool_config *pool, struct problem *problem)
{
    const struct scheme *scheme = &schemes[pool->scheme];
    if (settings_is_set(&pool->section, "vnodes", problem) && scheme->vnodes == 0)
        return problem_set(problem, "vnodes does not apply to placement %s", scheme->name);
    if (settings_is_set(&pool->section, "hash_tag", problem) &&
        (strlen(pool->hash_tag) != 2 || (pool->hash_tag[0] & 0x80) || strchr(pool->hash_tag, ' ')))
        return problem_set(problem,
                           "hash_tag must be an opening and a closing character, such as {}");
    if (settings_is_set(&pool->section, "hash_stop", problem) && pool->hash_stop != NULL &&
        (strpbrk(pool->hash_stop, " \t") != NULL ||
         strlen(pool->hash_stop) > PLACEMENT_LONGEST_KEY))
        return problem_set(
            problem,
            "hash_stop must be text that a key can contain: up to %d bytes, without spaces",
            PLACEMENT_LONGEST_KEY);
    if (settings_is_set(&pool->section, "hash_salt", problem) &&
        strlen(pool->hash_salt) > PLACEMENT_LONGEST_SALT)
        return problem_set(problem, "hash_salt can have at most %d bytes", PLACEMENT_LONGEST_SALT);
    if (settings_is_set(&pool->section, "hash_secret_file", problem) && pool->hash != HASH_SIPHASH)
        return problem_set(problem, "hash_secret_file needs hash = siphash");
    if (!settings_is_set(&pool->section, "hash", problem))
        return true;
    if (scheme->fixed_hash && pool->hash != scheme->hash)
        return problem_set(problem, "placement %s always uses hash %s", scheme->name,
                           hash_functions[scheme->hash].name);
    return pool->hash != HASH_SIPHASH || pool->hash_secret_file != NULL ||
           problem_set(problem, "hash siphash needs hash_secret_file");
}

static bool check_replication(const struct pool_config *pool, struct problem *problem)
{
    if (settings_is_set(&pool->section, "replicas", problem) && pool->replicates_to_all &&
        pool->discover.count == 0 && pool->servers.count > MOST_REPLICAS)
        return problem_set(
            problem,
            "replicas = all is for up to %d servers, and pool %s has %zu; give a number instead",
            MOST_REPLICAS, pool->name, pool->servers.count);
    if (settings_is_set(&pool->section, "write_quorum", problem) && !pool->replicates_to_all &&
        pool->write_quorum > pool->replicas)
        return problem_set(problem, "write_quorum cannot be more than replicas, which is %u",
                           (unsigned)pool->replicas);
    if (pool->discover.count == 0 && pool->write_quorum > pool->servers.count)
        return problem_set(
            problem, "write_quorum is more than the pool's servers, so every write would fail");
    if (!settings_is_set(&pool->section, "hot_spread", problem) || !pool->hot_spread)
        return true;
    if (pool->replicas == 1 && !pool->replicates_to_all)
        return problem_set(problem, "hot_spread needs replicas = 2 or more");
    return (pool->replicates_to_all ? pool->write_quorum == QUORUM_ALL
                                    : !pool_replies_early(pool)) ||
           problem_set(problem,
                       "hot_spread needs write_quorum = all, or a read could miss a write");
}

/* Leaves one server for each address, with the first of its names and the sum of their weights. */
static void merge_shards(struct pool_config *pool)
{
    struct server_list merged = {memory_zeroed(pool->servers.count, sizeof *merged.items)};
    ARRAY_EACH (shard, pool->servers.items, pool->servers.count) {
        const struct server_config *first = config_find_server(&merged, &shard->address);
        if (first != NULL)
            merged.items[first - merged.items].weight += shard->weight;
        else
            merged.items[merged.count++] = *shard;
    }
    if (merged.count == pool->servers.count) {
        free(merged.items);
        return;
    }
    pool->shards = pool->servers;
    pool->servers = merged;
}

/* Discovery may find too many servers, and refusing its answers would leave the list stuck. */
static void count_replicas(struct pool_config *pool)
{
    if (pool->replicates_to_all)
        pool->replicas = MAX(MIN(pool->servers.count, MOST_REPLICAS), 1);
}

static bool build_placement(struct pool_config *pool, struct problem *problem)
{
    merge_shards(pool);
    count_replicas(pool);
    const struct server_list *lines = pool_members(pool);
    struct member *members = memory_zeroed(lines->count, sizeof *members);
    for (size_t index = 0; index < lines->count; index++) {
        const struct server_config *line = &lines->items[index];
        const struct address *address = &line->address;
        const struct server_config *server =
            pool->shards.count > 0 ? config_find_server(&pool->servers, address) : line;
        members[index] = (struct member){line->name,
                                         address->text,
                                         address->host,
                                         address->port,
                                         line->weight,
                                         server->zone.id,
                                         (size_t)(server - pool->servers.items)};
    }
    struct placement_plan plan = {
        .scheme = (enum scheme_kind)pool->scheme,
        .hash = (enum hash_kind)pool->hash,
        .secret = pool->hash_secret,
        .vnodes = (uint32_t)pool->vnodes,
        .replicas = pool->replicas,
        .tag = pool->hash_tag,
        .stop = stop_of(pool),
        .salt = slice_of(pool->hash_salt != NULL ? pool->hash_salt : ""),
        .skipped_prefixes = pool->hash_skip_prefixes.items,
        .skipped_prefix_count = pool->hash_skip_prefixes.count,
        .members = members,
        .count = lines->count,
    };
    pool->placement = placement_build(&plan, problem);
    free(members);
    return pool->placement != NULL || problem_prefix(problem, "pool %s", pool->name);
}

static uint64_t fold(uint64_t sum, const char *text)
{
    return hash_mix(sum + hash_of(HASH_XXH3, slice_of(text)));
}

/* A sum ignores order. Sample keys cover what text does not: the secret, and list positions. */
static uint32_t fingerprint_of(const struct pool_config *pool, size_t prefix_count)
{
    uint64_t sum = pool->replicas - 1;
    ARRAY_EACH (server, pool_members(pool)->items, pool_members(pool)->count) {
        sum += fold(fold(server->weight + server->zone.id, server->address.text),
                    server_label(server));
    }
    for (size_t index = 0; index < prefix_count; index++)
        sum += fold(0, pool->prefixes.items[index]);
    ARRAY_EACH (setting, settings, setting_count) {
        if (setting->moves_keys && pool->section.setting_texts[setting - settings] != NULL)
            sum += fold(fold(0, setting->name), settings_text(&pool->section, setting));
    }
    for (uint64_t sample = 0; sample < FINGERPRINT_KEYS && pool->placement != NULL; sample++) {
        char key[DECIMAL_MAX_DIGITS];
        size_t owner =
            placement_owner(pool->placement, slice_between(key, decimal_put(key, sample)));
        sum = fold(sum, pool->servers.items[owner].address.text);
    }
    return (uint32_t)sum;
}

void pool_set_fingerprints(struct pool_config *pool)
{
    pool->fingerprint = fingerprint_of(pool, pool->prefixes.count);
    uint32_t ring_id = pool->prefixes.count > 0 ? fingerprint_of(pool, 0) : pool->fingerprint;
    pool->ring_id = pool->placement != NULL ? MAX(ring_id, 1) : 0;
    /* As with a prefix, the pool's name then says which keys it gets. */
    pool->fingerprint += pool->listen.count > 0 ? pool->scope : 0;
}

bool pool_finish_ring(struct pool_config *pool, struct problem *problem)
{
    apply_defaults(pool);
    if (!check_weights(pool, problem) || !check_hashing(pool, problem) ||
        !build_placement(pool, problem))
        return false;
    pool_set_fingerprints(pool);
    return true;
}

static bool load_secret(struct pool_config *pool, const char *file_name,
                        const struct config_context *context, struct problem *problem)
{
    if (context->secrets == NULL)
        return secret_load(pool->hash_secret_file, file_name, &pool->hash_secret, problem) ||
               problem_prefix(problem, "hash_secret_file");
    pool->hash_secret = config_find_pool(context->secrets, pool->name)->hash_secret;
    return true;
}

static bool add_discovered(struct pool_config *pool, const struct server_config *line,
                           const struct discovery *discovery, struct problem *problem)
{
    struct server_list *servers = &pool->servers;
    problem->line = line->line;
    ARRAY_EACH (found, discovery->servers, discovery->count) {
        if (config_find_server(servers, &found->address) != NULL)
            continue;
        if (!lists_add_server(servers, slice_of(found->address.text), problem))
            return problem_prefix(problem, "%s %s", discovery_setting(line->kind),
                                  line->address.text);
        struct server_config *added = &servers->items[servers->count - 1];
        added->found_by = line;
        added->zone = line->zone;
    }
    return true;
}

static bool finish_pool(struct config *config, struct pool_config *pool, const char *file_name,
                        const struct config_context *context, struct problem *problem)
{
    problem->line = pool->section.line;
    apply_defaults(pool);
    if (pool->servers.count == 0 && pool->discover.count == 0)
        return problem_set(problem, "pool %s has no server; add \"server = HOST:PORT\"",
                           pool->name);
    if (!check_weights(pool, problem) || !check_hashing(pool, problem))
        return false;
    if (settings_is_set(&pool->section, "hash_secret_file", problem) &&
        !load_secret(pool, file_name, context, problem))
        return false;
    ARRAY_EACH (line, pool->discover.items, pool->discover.count) {
        const struct discovery *discovery = discovery_add(
            &config->discoveries, line, (size_t)(pool - config->pools), context->known);
        if (!add_discovered(pool, line, discovery, problem))
            return false;
    }
    problem->line = pool->section.line;
    count_replicas(pool);
    if ((pool->servers.count > 0 && !build_placement(pool, problem)) ||
        !check_replication(pool, problem))
        return false;
    pool->scope = (pool_scope)hash_of(HASH_XXH3, slice_of(pool->name)) | 1;
    pool_set_fingerprints(pool);
    return true;
}

/* Fleets */

static bool shares_server(const struct pool_config *one, const struct pool_config *other)
{
    ARRAY_EACH (server, one->servers.items, one->servers.count) {
        if (config_find_server(&other->servers, &server->address) != NULL)
            return true;
    }
    return false;
}

static bool check_fleet(const struct config *config, struct pool_config *pool,
                        struct problem *problem)
{
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-.";
    if (pool->fleet == NULL && settings_is_set(&pool->section, "fleet_contact", problem))
        return problem_set(problem, "fleet_contact needs fleet, which this pool lacks");
    if (pool->fleet == NULL && settings_is_set(&pool->section, "shrink_wait", problem))
        return problem_set(problem, "shrink_wait needs fleet, which this pool lacks");
    if (!settings_is_set(&pool->section, "fleet", problem) || pool->fleet == NULL)
        return true;
    if (pool->fleet[strspn(pool->fleet, allowed)] != '\0' ||
        strlen(pool->fleet) > LONGEST_FLEET_NAME)
        return problem_set(problem, "a fleet's name may have up to %d letters, digits, _, - and .",
                           LONGEST_FLEET_NAME);
    if (config->proxy.migration != MIGRATION_MOVE || config->proxy.hand_back)
        return problem_set(problem, "fleet needs migration = move and hand_back = off, since "
                                    "anything else can leave old values behind");
    pool->fleet_id = hash_of(HASH_XXH3, slice_of(pool->fleet)) | 1;
    for (const struct pool_config *earlier = config->pools; earlier < pool; earlier++) {
        if (earlier->fleet_id == pool->fleet_id && shares_server(earlier, pool))
            return problem_set(problem,
                               "pool %s has the same fleet and shares a server with this one; "
                               "give each its own fleet name",
                               earlier->name);
    }
    return true;
}

bool pools_finish(struct config *config, const char *file_name,
                  const struct config_context *context, struct problem *problem)
{
    if (config->pool_count == 0)
        return problem_set(problem, "no pool; add \"[pool main]\" and \"server = HOST:PORT\"");
    if (!apply_marks(config, context->is_other_step, problem))
        return false;
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        if (!finish_pool(config, pool, file_name, context, problem) ||
            !check_fleet(config, pool, problem))
            return false;
    }
    if (!mirrors_find_pools(config, problem) || !listeners_finish(config, problem) ||
        !prefixes_build_routes(config, problem))
        return false;
    mirrors_finish(config);
    return true;
}
