#include "config/pool.h"

#include <stdlib.h>

#include "base/decimal.h"
#include "base/memory.h"
#include "config/discovery.h"
#include "config/secret.h"
#include "config/settings.h"

#define FINGERPRINT_KEYS 256

static void apply_defaults(struct pool_config *pool)
{
    settings_apply_defaults(&pool->section, SECTION_POOL);
    const struct scheme *scheme = &schemes[pool->scheme];
    settings_default(&pool->section, "hash", hash_functions[scheme->hash].name);
    if (scheme->vnodes != 0)
        settings_default(&pool->section, "vnodes",
                         quantity_format(QUANTITY_COUNT, scheme->vnodes).text);
}

static bool check_weights(const struct pool_config *pool, unsigned *line, struct problem *problem)
{
    const struct scheme *scheme = &schemes[pool->scheme];
    for (size_t index = 0; index < pool->servers.count; index++) {
        const struct server_config *server = &pool->servers.items[index];
        *line = server->line;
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

static bool check_hashing(const struct pool_config *pool, unsigned *line, struct problem *problem)
{
    const struct scheme *scheme = &schemes[pool->scheme];
    if (settings_is_set(&pool->section, "vnodes", line) && scheme->vnodes == 0)
        return problem_set(problem, "vnodes does not apply to placement %s", scheme->name);
    if (settings_is_set(&pool->section, "hash_tag", line) &&
        (strlen(pool->hash_tag) != 2 || (pool->hash_tag[0] & 0x80) || strchr(pool->hash_tag, ' ')))
        return problem_set(problem,
                           "hash_tag must be an opening and a closing character, such as {}");
    if (settings_is_set(&pool->section, "hash_secret_file", line) && pool->hash != HASH_SIPHASH)
        return problem_set(problem, "hash_secret_file needs hash = siphash");
    if (!settings_is_set(&pool->section, "hash", line))
        return true;
    if (scheme->fixed_hash && pool->hash != scheme->hash)
        return problem_set(problem, "placement %s always uses hash %s", scheme->name,
                           hash_functions[scheme->hash].name);
    if (pool->hash == HASH_CRC32 && scheme->points == POINTS_MD5_WORDS)
        return problem_set(problem,
                           "hash crc32 has 15 bits, so placement %s would put nearly every key on "
                           "one server; did you mean crc32a?",
                           scheme->name);
    return pool->hash != HASH_SIPHASH || pool->hash_secret_file != NULL ||
           problem_set(problem, "hash siphash needs hash_secret_file");
}

static bool check_replication(const struct pool_config *pool, unsigned *line,
                              struct problem *problem)
{
    if (settings_is_set(&pool->section, "write_quorum", line) &&
        pool->write_quorum > pool->replicas)
        return problem_set(problem, "write_quorum cannot be more than replicas, which is %u",
                           (unsigned)pool->replicas);
    if (pool->discover.count == 0 && pool->write_quorum > pool->servers.count)
        return problem_set(
            problem, "write_quorum is more than the pool's servers, so every write would fail");
    if (!settings_is_set(&pool->section, "hot_spread", line) || !pool->hot_spread)
        return true;
    if (pool->replicas == 1)
        return problem_set(problem, "hot_spread needs replicas = 2 or more");
    return !pool_replies_early(pool) ||
           problem_set(problem,
                       "hot_spread needs write_quorum = all, or a read could miss a write");
}

static bool build_placement(struct pool_config *pool, struct problem *problem)
{
    struct member *members = memory_zeroed(pool->servers.count, sizeof *members);
    for (size_t index = 0; index < pool->servers.count; index++) {
        const struct server_config *server = &pool->servers.items[index];
        const struct address *address = &server->address;
        members[index] = (struct member){server->name, address->text, address->host, address->port,
                                         server->weight};
    }
    struct placement_plan plan = {
        .scheme = (enum scheme_kind)pool->scheme,
        .hash = (enum hash_kind)pool->hash,
        .secret = pool->hash_secret,
        .vnodes = (uint32_t)pool->vnodes,
        .tag = pool->hash_tag,
        .skipped_prefixes = pool->hash_skip_prefixes.items,
        .skipped_prefix_count = pool->hash_skip_prefixes.count,
        .members = members,
        .count = pool->servers.count,
    };
    pool->placement = placement_build(&plan, problem);
    free(members);
    return pool->placement != NULL || problem_prefix(problem, "pool %s", pool->name);
}

static uint64_t fold(uint64_t sum, const char *text)
{
    return hash_mix(sum + hash_of(HASH_XXH3, slice_of(text)));
}

/* Sums ignore order. Sample keys cover what text does not: the secret, and positions that matter.
 */
static uint32_t fingerprint_of(const struct pool_config *pool)
{
    uint64_t sum = pool->replicas - 1;
    for (size_t index = 0; index < pool->servers.count; index++) {
        const struct server_config *server = &pool->servers.items[index];
        sum += fold(fold(server->weight, server->address.text), server_label(server));
    }
    for (size_t index = 0; index < pool->prefixes.count; index++)
        sum += fold(0, pool->prefixes.items[index]);
    for (const struct setting *setting = settings; setting < settings + setting_count; setting++) {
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

static bool load_secret(struct pool_config *pool, const char *file_name,
                        const struct config_context *context, struct problem *problem)
{
    if (context->secrets == NULL)
        return secret_load(pool->hash_secret_file, file_name, &pool->hash_secret, problem) ||
               problem_prefix(problem, "hash_secret_file");
    pool->hash_secret = config_find_pool(context->secrets, pool->name)->hash_secret;
    return true;
}

bool pool_finish(struct pool_config *pool, struct discovery_list *discoveries,
                 const char *file_name, const struct config_context *context, unsigned *line,
                 struct problem *problem)
{
    *line = pool->section.line;
    apply_defaults(pool);
    if (pool->servers.count == 0 && pool->discover.count == 0)
        return problem_set(problem, "pool %s has no server; add \"server = HOST:PORT\"",
                           pool->name);
    if (!check_weights(pool, line, problem) || !check_hashing(pool, line, problem) ||
        !check_replication(pool, line, problem))
        return false;
    if (settings_is_set(&pool->section, "hash_secret_file", line) &&
        !load_secret(pool, file_name, context, problem))
        return false;
    for (size_t index = 0;
         settings_is_set(&pool->section, "discover", line) && index < pool->discover.count;
         index++) {
        const struct discovery *discovery = discovery_find(
            discoveries, &pool->discover.items[index], context->known, context->resolves);
        size_t known = pool->servers.count;
        if (!discovery_add_servers(discovery, &pool->servers, *line, problem))
            return false;
        while (known < pool->servers.count)
            pool->servers.items[known++].discovered_as = &pool->discover.items[index];
    }
    *line = pool->section.line;
    if (pool->servers.count > 0 && !build_placement(pool, problem))
        return false;
    pool->fingerprint = fingerprint_of(pool);
    return true;
}

bool pool_advice(const struct pool_config *pool, struct problem *advice)
{
    if (pool->tls && !pool->tls_verify)
        return !problem_set(
            advice, "pool %s: with tls_verify = off, anybody on the way can pose as its servers",
            pool->name);
    if (pool->discover.count == 0 && pool->replicas > pool->servers.count)
        return !problem_set(advice,
                            "pool %s: replicas is %u, but each key has only as many copies as "
                            "there are servers: %zu",
                            pool->name, (unsigned)pool->replicas, pool->servers.count);
    for (size_t index = 0; index < pool->servers.count; index++) {
        const struct server_config *server = &pool->servers.items[index];
        if (pool->scheme == SCHEME_SPYMEMCACHED && server->name == NULL &&
            server->address.kind == ADDRESS_NAME)
            return !problem_set(advice,
                                "pool %s: spymemcached hashes a host name together with its "
                                "address; to match it, give %s name=%s/IP:%u",
                                pool->name, server->address.text, server->address.host,
                                server->address.port);
        if (placement_share(pool->placement, index) == 0)
            return !problem_set(advice,
                                "pool %s: server %s gets no keys, because its weight is too small",
                                pool->name, server->address.text);
    }
    return false;
}

static bool is_loopback(const struct address *address)
{
    return strcmp(address->host, "127.0.0.1") == 0 || strcasecmp(address->host, "localhost") == 0;
}

static bool is_listened_on(const struct address *server, const struct address_list *listening)
{
    for (size_t index = 0; index < listening->count; index++) {
        const struct address *listener = &listening->items[index];
        if (address_equal(server, listener) ||
            (server->port == listener->port && is_loopback(server) &&
             (is_loopback(listener) || strcmp(listener->host, "0.0.0.0") == 0)))
            return true;
    }
    return false;
}

bool pool_check_for_loop(const struct pool_config *pool, const struct address_list *listening,
                         const char *file_name, struct problem *problem)
{
    for (size_t index = 0; index < pool->servers.count; index++) {
        const struct server_config *server = &pool->servers.items[index];
        if (!is_listened_on(&server->address, listening))
            continue;
        problem_set(problem,
                    "server %s is where mcring itself listens; choose another listen address",
                    server->address.text);
        return file_name != NULL && problem_prefix(problem, "%s:%u", file_name, server->line);
    }
    return true;
}
