#include "config/access.h"

#include "base/memory.h"
#include "config/settings.h"
#include "net/tls.h"

enum file_kind {
    FILE_AUTHORITIES,
    FILE_CERTIFICATE,
    FILE_KEY,
    FILE_USERS,
    FILE_KIND_COUNT,
};

/* [proxy] and [pool] have the same TLS and login settings under different names. */
struct security {
    const struct section *section;
    const char *switch_name;
    const char *names[FILE_KIND_COUNT];
    const struct access_files *files;
    bool has_tls;
    struct tls_plan plan;
};

static const char *path_of(const struct security *security, enum file_kind kind)
{
    const struct access_files *files = security->files;
    return (const char *[]){files->authorities, files->certificate, files->key, files->users}[kind];
}

static struct security security_of_proxy(const struct proxy_config *proxy)
{
    return (struct security){
        &proxy->section,
        "listen_tls",
        {"listen_tls_client_ca", "listen_tls_cert", "listen_tls_key", "listen_auth_file"},
        &proxy->files,
        proxy->listen_tls.count > 0,
        {.is_server = true, .verifies = proxy->files.authorities != NULL},
    };
}

static struct security security_of_pool(const struct pool_config *pool)
{
    return (struct security){
        &pool->section, "tls",     {"tls_ca", "tls_cert", "tls_key", "auth_file"},
        &pool->files,   pool->tls, {.verifies = pool->tls_verify},
    };
}

/* Checking */

/* Whoever names a certificate believes that the connection is encrypted. */
static bool check_files(const struct security *security, struct problem *problem)
{
    for (enum file_kind kind = 0; kind < FILE_USERS; kind++) {
        if (settings_is_set(security->section, security->names[kind], problem) &&
            !security->has_tls)
            return problem_set(problem, "%s has no effect without %s%s", security->names[kind],
                               security->switch_name, security->plan.is_server ? "" : " = on");
    }
    bool needs_certificate =
        settings_is_set(security->section, security->names[FILE_KEY], problem) ||
        (security->plan.is_server &&
         settings_is_set(security->section, security->switch_name, problem));
    return !needs_certificate || security->files->certificate != NULL ||
           problem_set(problem, "%s is missing", security->names[FILE_CERTIFICATE]);
}

static bool check_names(const struct pool_config *pool, struct problem *problem)
{
    if (settings_is_set(&pool->section, "tls_name", problem) && !pool->tls)
        return problem_set(problem, "tls_name has no effect without tls = on");
    if (pool->tls_name != NULL && !address_is_host(pool->tls_name))
        return problem_set(problem,
                           "tls_name must be a host name or an IP address, without a port");
    if (!pool->tls_verify && settings_is_set(&pool->section, "tls_ca", problem))
        return problem_set(problem, "tls_ca has no effect with tls_verify = off");
    for (size_t index = 0; pool->tls && pool->tls_name == NULL && index < pool->servers.count;
         index++) {
        problem->line = pool->servers.items[index].line;
        if (pool->servers.items[index].address.kind == ADDRESS_UNIX)
            return problem_set(problem, "TLS over a Unix socket needs tls_name");
    }
    return true;
}

bool access_is_alike(const struct pool_config *one, const struct pool_config *other)
{
    ARRAY_EACH (setting, settings, setting_count) {
        if (setting->secures && strcmp(settings_text(&one->section, setting),
                                       settings_text(&other->section, setting)) != 0)
            return false;
    }
    return true;
}

/* Pools share their connections to a server, so they must secure those in the same way. */
static bool check_sharing(const struct config *config, const struct pool_config *pool,
                          struct problem *problem)
{
    for (const struct pool_config *earlier = config->pools; earlier < pool; earlier++) {
        size_t count = access_is_alike(earlier, pool) ? 0 : pool->servers.count;
        for (const struct server_config *server = pool->servers.items; count > 0;
             count--, server++) {
            problem->line = server->line;
            if (config_find_server(&earlier->servers, &server->address) != NULL)
                return problem_set(
                    problem, "server %s is also in pool %s, whose TLS or auth_file settings differ",
                    server->address.text, earlier->name);
        }
    }
    return true;
}

static bool check_listeners(const struct proxy_config *proxy, struct problem *problem)
{
    for (size_t secure = 0; secure < proxy->listen_tls.count; secure++) {
        for (size_t plain = 0; plain < proxy->listen.count; plain++) {
            problem->line = settings_line(&proxy->section, "listen_tls");
            if (address_equal(&proxy->listen_tls.items[secure], &proxy->listen.items[plain]))
                return problem_set(problem, "%s is in both listen and listen_tls",
                                   proxy->listen.items[plain].text);
        }
    }
    return true;
}

/* Loading */

static bool build(struct access *access, struct security *security, const struct secret *texts,
                  struct problem *problem)
{
    access->fingerprint = 1 + security->has_tls + 2 * (uint64_t)security->plan.verifies;
    for (enum file_kind kind = 0; kind < FILE_KIND_COUNT; kind++)
        access->fingerprint = hash_mix(access->fingerprint) + hash_of(HASH_XXH3, texts[kind].text);
    if (settings_is_set(security->section, security->names[FILE_USERS], problem) &&
        !users_parse(&access->users, texts[FILE_USERS].text, !security->plan.is_server, problem))
        return problem_prefix(problem, "%s", security->names[FILE_USERS]);
    if (!security->has_tls)
        return true;
    settings_is_set(security->section, security->switch_name, problem);
    security->plan.authorities = texts[FILE_AUTHORITIES].text;
    security->plan.certificate = texts[FILE_CERTIFICATE].text;
    security->plan.key = texts[security->files->key != NULL ? FILE_KEY : FILE_CERTIFICATE].text;
    access->tls = tls_context_create(&security->plan, problem);
    return access->tls != NULL || problem_prefix(problem, "%s", security->switch_name);
}

static bool load(struct access **result, struct security security, const char *file_name,
                 struct problem *problem)
{
    if (!security.has_tls && security.files->users == NULL)
        return true;
    struct secret texts[FILE_KIND_COUNT];
    bool is_loaded = true;
    for (enum file_kind kind = 0; kind < FILE_KIND_COUNT; kind++) {
        texts[kind] = (struct secret){SLICE("")};
        if (is_loaded && settings_is_set(security.section, security.names[kind], problem))
            is_loaded = secret_read(&texts[kind], path_of(&security, kind), file_name, problem) ||
                        problem_prefix(problem, "%s", security.names[kind]);
    }
    *result = access_retain(memory_zeroed(1, sizeof **result));
    is_loaded = is_loaded && build(*result, &security, texts, problem);
    for (enum file_kind kind = 0; kind < FILE_KIND_COUNT; kind++)
        secret_forget(&texts[kind]);
    return is_loaded;
}

bool access_finish(struct config *config, const char *file_name,
                   const struct config_context *context, struct problem *problem)
{
    const struct config *earlier = context->secrets;
    bool loads = context->loads_access && earlier == NULL;
    struct security security = security_of_proxy(&config->proxy);
    if (!check_files(&security, problem) || !check_listeners(&config->proxy, problem) ||
        (loads && !load(&config->proxy.access, security, file_name, problem)))
        return false;
    if (earlier != NULL)
        config->proxy.access = access_retain(earlier->proxy.access);
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        security = security_of_pool(pool);
        if (!check_files(&security, problem) || !check_names(pool, problem) ||
            !check_sharing(config, pool, problem) ||
            (loads && !load(&pool->access, security, file_name, problem)))
            return false;
        if (earlier != NULL)
            pool->access = access_retain(config_find_pool(earlier, pool->name)->access);
    }
    return true;
}

/* Using */

const char *access_name_of(const struct pool_config *pool, const struct server_config *server)
{
    const struct server_config *line = server->found_by;
    return pool->tls_name != NULL                             ? pool->tls_name
           : line != NULL && line->kind == DISCOVER_ADDRESSES ? line->address.host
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
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        if (fault_of(pool->access) != NULL)
            return !problem_set(advice, "pool %s: tls_cert %s", pool->name, fault_of(pool->access));
    }
    return false;
}
