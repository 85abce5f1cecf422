#include "config/access.h"

#include <stdlib.h>

#include "base/list.h"
#include "base/memory.h"
#include "config/secret.h"
#include "config/settings.h"

enum file_kind {
    FILE_AUTHORITIES,
    FILE_CERTIFICATE,
    FILE_KEY,
    FILE_USERS,
    FILE_KIND_COUNT,
};

/* The two kinds of section have the same settings under different names. */
struct side {
    const struct section *section;
    const char *switch_name;
    const char *names[FILE_KIND_COUNT];
    const struct access_files *files;
    bool has_tls;
    struct tls_plan plan;
};

static const char *path_of(const struct side *side, enum file_kind kind)
{
    const struct access_files *files = side->files;
    return (const char *[]){files->authorities, files->certificate, files->key, files->users}[kind];
}

static struct side side_of_proxy(const struct proxy_config *proxy)
{
    return (struct side){
        &proxy->section,
        "listen_tls",
        {"listen_tls_client_ca", "listen_tls_cert", "listen_tls_key", "listen_auth_file"},
        &proxy->files,
        proxy->listen_tls.count > 0,
        {.is_server = true, .verifies = proxy->files.authorities != NULL},
    };
}

static struct side side_of_pool(const struct pool_config *pool)
{
    return (struct side){
        &pool->section, "tls",     {"tls_ca", "tls_cert", "tls_key", "auth_file"},
        &pool->files,   pool->tls, {.verifies = pool->tls_verify},
    };
}

/* Checking */

/* Whoever names a certificate believes that the connection is encrypted. */
static bool check_side(const struct side *side, unsigned *line, struct problem *problem)
{
    for (enum file_kind kind = 0; kind < FILE_USERS; kind++) {
        if (settings_is_set(side->section, side->names[kind], line) && !side->has_tls)
            return problem_set(problem, "%s has no effect without %s%s", side->names[kind],
                               side->switch_name, side->plan.is_server ? "" : " = on");
    }
    bool needs_certificate =
        settings_is_set(side->section, side->names[FILE_KEY], line) ||
        (side->plan.is_server && settings_is_set(side->section, side->switch_name, line));
    return !needs_certificate || side->files->certificate != NULL ||
           problem_set(problem, "%s is missing", side->names[FILE_CERTIFICATE]);
}

static bool check_names(const struct pool_config *pool, unsigned *line, struct problem *problem)
{
    if (settings_is_set(&pool->section, "tls_name", line) && !pool->tls)
        return problem_set(problem, "tls_name has no effect without tls = on");
    if (pool->tls_name != NULL && !address_is_host(pool->tls_name))
        return problem_set(problem,
                           "tls_name must be a host name or an IP address, without a port");
    if (!pool->tls_verify && settings_is_set(&pool->section, "tls_ca", line))
        return problem_set(problem, "tls_ca has no effect with tls_verify = off");
    for (size_t index = 0; pool->tls && pool->tls_name == NULL && index < pool->servers.count;
         index++) {
        *line = pool->servers.items[index].line;
        if (pool->servers.items[index].address.kind == ADDRESS_UNIX)
            return problem_set(problem, "TLS over a Unix socket needs tls_name");
    }
    return true;
}

bool access_is_alike(const struct pool_config *one, const struct pool_config *other)
{
    for (const struct setting *setting = settings; setting < settings + setting_count; setting++) {
        if (setting->secures && strcmp(settings_text(&one->section, setting),
                                       settings_text(&other->section, setting)) != 0)
            return false;
    }
    return true;
}

/* Pools share their connections to a server. */
static bool check_sharing(const struct config *config, const struct pool_config *pool,
                          unsigned *line, struct problem *problem)
{
    for (const struct pool_config *earlier = config->pools; earlier < pool; earlier++) {
        size_t count = access_is_alike(earlier, pool) ? 0 : pool->servers.count;
        for (const struct server_config *server = pool->servers.items; count > 0;
             count--, server++) {
            *line = server->line;
            if (config_find_server(&earlier->servers, &server->address) != NULL)
                return problem_set(
                    problem, "server %s is also in pool %s, whose TLS or auth_file settings differ",
                    server->address.text, earlier->name);
        }
    }
    return true;
}

static bool check_listeners(const struct proxy_config *proxy, unsigned *line,
                            struct problem *problem)
{
    for (size_t secure = 0; secure < proxy->listen_tls.count; secure++) {
        for (size_t plain = 0; plain < proxy->listen.count; plain++) {
            *line = settings_line(&proxy->section, "listen_tls");
            if (address_equal(&proxy->listen_tls.items[secure], &proxy->listen.items[plain]))
                return problem_set(problem, "%s is in both listen and listen_tls",
                                   proxy->listen.items[plain].text);
        }
    }
    return true;
}

/* Loading */

static bool build(struct access *access, struct side *side, const struct secret *texts,
                  unsigned *line, struct problem *problem)
{
    access->fingerprint = 1 + side->has_tls + 2 * (uint64_t)side->plan.verifies;
    for (enum file_kind kind = 0; kind < FILE_KIND_COUNT; kind++)
        access->fingerprint = hash_mix(access->fingerprint) + hash_of(HASH_XXH3, texts[kind].text);
    if (settings_is_set(side->section, side->names[FILE_USERS], line) &&
        !users_parse(&access->users, texts[FILE_USERS].text, !side->plan.is_server, problem))
        return problem_prefix(problem, "%s", side->names[FILE_USERS]);
    if (!side->has_tls)
        return true;
    settings_is_set(side->section, side->switch_name, line);
    side->plan.authorities = texts[FILE_AUTHORITIES].text;
    side->plan.certificate = texts[FILE_CERTIFICATE].text;
    side->plan.key = texts[side->files->key != NULL ? FILE_KEY : FILE_CERTIFICATE].text;
    access->tls = tls_context_create(&side->plan, problem);
    return access->tls != NULL || problem_prefix(problem, "%s", side->switch_name);
}

static bool load(struct access **result, struct side side, const char *file_name, unsigned *line,
                 struct problem *problem)
{
    if (!side.has_tls && side.files->users == NULL)
        return true;
    struct secret texts[FILE_KIND_COUNT];
    bool is_loaded = true;
    for (enum file_kind kind = 0; kind < FILE_KIND_COUNT; kind++) {
        texts[kind] = (struct secret){SLICE("")};
        if (is_loaded && settings_is_set(side.section, side.names[kind], line))
            is_loaded = secret_read(&texts[kind], path_of(&side, kind), file_name, problem) ||
                        problem_prefix(problem, "%s", side.names[kind]);
    }
    *result = access_retain(memory_zeroed(1, sizeof **result));
    is_loaded = is_loaded && build(*result, &side, texts, line, problem);
    for (enum file_kind kind = 0; kind < FILE_KIND_COUNT; kind++)
        secret_forget(&texts[kind]);
    return is_loaded;
}

bool access_finish(struct config *config, const char *file_name,
                   const struct config_context *context, unsigned *line, struct problem *problem)
{
    const struct config *earlier = context->secrets;
    bool loads = context->loads_access && earlier == NULL;
    struct side side = side_of_proxy(&config->proxy);
    if (!check_side(&side, line, problem) || !check_listeners(&config->proxy, line, problem) ||
        (loads && !load(&config->proxy.access, side, file_name, line, problem)))
        return false;
    if (earlier != NULL)
        config->proxy.access = access_retain(earlier->proxy.access);
    for (struct pool_config *pool = config->pools; pool < config->pools + config->pool_count;
         pool++) {
        side = side_of_pool(pool);
        if (!check_side(&side, line, problem) || !check_names(pool, line, problem) ||
            !check_sharing(config, pool, line, problem) ||
            (loads && !load(&pool->access, side, file_name, line, problem)))
            return false;
        if (earlier != NULL)
            pool->access = access_retain(config_find_pool(earlier, pool->name)->access);
    }
    return true;
}

/* Using */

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

const char *access_name_of(const struct pool_config *pool, const struct server_config *server)
{
    return pool->tls_name != NULL          ? pool->tls_name
           : server->discovered_as != NULL ? server->discovered_as->host
                                           : server->address.host;
}

static const struct address *first_beyond_loopback(const struct address_list *addresses)
{
    for (size_t index = 0; index < addresses->count; index++) {
        if (!address_is_local(&addresses->items[index]))
            return &addresses->items[index];
    }
    return NULL;
}

bool access_is_exposed(const struct proxy_config *proxy, const struct address_list *plain,
                       const struct address_list *secure, struct problem *advice)
{
    const struct address *open = first_beyond_loopback(plain);
    if (open == NULL && proxy->files.authorities == NULL)
        open = first_beyond_loopback(secure);
    if (open == NULL || proxy->files.users != NULL)
        return false;
    return !problem_set(
        advice,
        "%s is beyond loopback and has neither authentication nor client certificates, "
        "so whoever reaches it can read and write the cache",
        open->text);
}

static const char *fault_of(const struct access *access)
{
    return access != NULL && access->tls != NULL ? tls_context_fault(access->tls) : NULL;
}

bool access_advice(const struct config *config, struct problem *advice)
{
    if (fault_of(config->proxy.access) != NULL)
        return !problem_set(advice, "listen_tls_cert %s", fault_of(config->proxy.access));
    for (const struct pool_config *pool = config->pools; pool < config->pools + config->pool_count;
         pool++) {
        if (fault_of(pool->access) != NULL)
            return !problem_set(advice, "pool %s: tls_cert %s", pool->name, fault_of(pool->access));
    }
    return false;
}
