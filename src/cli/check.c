#include <stdlib.h>

#include "cli/cli.h"
#include "cli/connect.h"
#include "config/access.h"
#include "config/discovery.h"
#include "config/listeners.h"
#include "config/load.h"
#include "config/mirrors.h"
#include "config/mistakes.h"
#include "config/pool_checks.h"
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

static void find_loops(struct mistakes *mistakes, const struct config *config,
                       const struct address_list *plain)
{
    /* A file without `listen` may be meant only for locate, ring and plan. */
    bool is_error = settings_line(&config->proxy.section, "listen") != 0 ||
                    config->proxy.listen_tls.count > 0 || plain->count > config->proxy.listen.count;
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        struct problem loop;
        if (pool_check_for_loop(pool, plain, NULL, &loop) &&
            pool_check_for_loop(pool, &config->proxy.listen_tls, NULL, &loop))
            continue;
        if (is_error)
            mistakes_add(mistakes, &loop);
        else if (mistakes->count == 0)
            fprintf(stderr, "warning: %s:%u: %s\n", mistakes->path, loop.line, loop.text);
    }
}

/* Returns how many names have failed. */
static size_t describe(const struct config *config, const struct address_list *plain)
{
    struct problem advice;
    size_t failures = 0;
    ARRAY_EACH (name, config->discoveries.items, config->discoveries.count) {
        if (name->has_failed)
            fprintf(stderr, "warning: %s: %s\n", discovery_setting(name->kind), name->failure.text);
        failures += name->has_failed;
    }
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        pool_advise(config, pool, print_advice);
        printf("pool %s: %zu server%s, placement %s\n", pool->name, pool->servers.count,
               pool->servers.count == 1 ? "" : "s", schemes[pool->scheme].name);
        ARRAY_EACH (mirror, pool->mirrors.items, pool->mirrors.count)
            printf("  mirror %s: commands %s, share %s%%\n", config->pools[mirror->pool].name,
                   mirror_commands_name(mirror->commands),
                   quantity_format(QUANTITY_WEIGHT, mirror->share).text);
        if (zones_are_used(pool))
            print_zones(pool);
    }
    if (access_is_exposed(&config->proxy, plain, &config->proxy.listen_tls, &advice))
        print_advice(advice.text);
    if (access_advice(config, &advice))
        print_advice(advice.text);
    return failures;
}

static int check(const char *path, bool connects)
{
    struct mistakes mistakes = {path};
    struct problem problem;
    struct config *config = mistakes_find(&mistakes);
    if (mistakes.count == 0 && (config = resolver_complete(config, path, &problem)) == NULL)
        return cli_fail("%s", problem.text);
    struct address_list plain = {0};
    if (config != NULL) {
        plain = listeners_without_tls(config);
        listeners_find_clashes(config, mistakes_add, &mistakes);
        find_loops(&mistakes, config, &plain);
    }
    bool is_valid = config != NULL && mistakes.count == 0;
    mistakes_report(&mistakes);
    size_t failures = is_valid ? describe(config, &plain) : 0;
    failures = is_valid && connects ? failures + connect_to_servers(config) : 0;
    if (is_valid)
        printf(failures == 0
                   ? "configuration ok\n"
                   : "the configuration is valid, but %zu of its servers or names failed\n",
               failures);
    free(plain.items);
    config_free(config);
    return is_valid && failures == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

int check_main(int count, char **arguments)
{
    static const struct option options[] = {
        OPTION_CONFIG, {"connect", no_argument, NULL, 'n'}, OPTIONS_END};
    const char *path = cli_variable("MCRING_CONFIG");
    bool connects = false;
    for (int option; (option = cli_option(count, arguments, options)) != -1;) {
        path = option == 'c' ? optarg : path;
        connects |= option == 'n';
    }
    if (path == NULL || optind < count)
        return cli_misuse("usage: mcring check -c FILE [--connect]");
    return check(path, connects);
}
