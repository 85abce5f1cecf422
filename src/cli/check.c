#include <stdlib.h>

#include "cli/cli.h"
#include "config/access.h"
#include "config/discovery.h"
#include "config/listeners.h"
#include "config/load.h"
#include "config/pool.h"
#include "config/settings.h"
#include "config/zones.h"
#include "discovery/resolver.h"

#define SAMPLES 50000

static void print_advice(const char *advice)
{
    fprintf(stderr, "warning: %s\n", advice);
}

static void print_zones(const struct pool_config *pool)
{
    size_t count;
    double *copy_shares = placement_sample_copies(pool->placement, SAMPLES);
    struct zone_share *zones = zones_add_up(pool, copy_shares, &count);
    ARRAY_EACH (zone, zones, count)
        printf("  zone %s: %zu server%s, %.0f%% of the copies\n", zone_label(zone->zone),
               zone->servers, zone->servers == 1 ? "" : "s", 100 * zone->copy_share);
    free(zones);
    free(copy_shares);
}

static bool check_pool(const struct config *config, const struct pool_config *pool,
                       const struct address_list *plain, const char *path)
{
    struct problem problem;
    if (!pool_check_for_loop(pool, plain, path, &problem) ||
        !pool_check_for_loop(pool, &config->proxy.listen_tls, path, &problem)) {
        /* A file without `listen` may be meant only for locate, ring and plan. */
        bool is_error = settings_line(&config->proxy.section, "listen") != 0 ||
                        config->proxy.listen_tls.count > 0 ||
                        plain->count > config->proxy.listen.count;
        fprintf(stderr, "%s%s\n", is_error ? "" : "warning: ", problem.text);
        if (is_error)
            return false;
    }
    pool_advise(config, pool, print_advice);
    printf("pool %s: %zu server%s, placement %s\n", pool->name, pool->servers.count,
           pool->servers.count == 1 ? "" : "s", schemes[pool->scheme].name);
    if (zones_are_used(pool))
        print_zones(pool);
    return true;
}

int check_main(int count, char **arguments)
{
    static const struct option options[] = {OPTION_CONFIG, OPTIONS_END};
    const char *path = NULL;
    while (cli_option(count, arguments, options) != -1)
        path = optarg;
    if (path == NULL || optind < count)
        return cli_misuse("usage: mcring check -c FILE");
    struct problem problem;
    struct config *config = resolver_complete(
        config_load(path, &(struct config_context){.loads_access = true}, &problem), path,
        &problem);
    bool is_valid = config != NULL;
    if (!is_valid)
        fprintf(stderr, "%s\n", problem.text);
    for (size_t index = 0; is_valid && index < config->discoveries.count; index++) {
        const struct discovery *name = &config->discoveries.items[index];
        if (name->has_failed)
            fprintf(stderr, "warning: %s: %s\n", discovery_setting(name->kind), name->failure.text);
    }
    struct address_list plain = is_valid ? listeners_without_tls(config) : (struct address_list){0};
    for (size_t index = 0; is_valid && index < config->pool_count; index++)
        is_valid = check_pool(config, &config->pools[index], &plain, path);
    if (is_valid && access_is_exposed(&config->proxy, &plain, &config->proxy.listen_tls, &problem))
        fprintf(stderr, "warning: %s\n", problem.text);
    if (is_valid && access_advice(config, &problem))
        fprintf(stderr, "warning: %s\n", problem.text);
    if (is_valid)
        puts("configuration ok");
    free(plain.items);
    config_free(config);
    return is_valid ? EXIT_SUCCESS : EXIT_FAILURE;
}
