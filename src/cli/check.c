#include <stdio.h>
#include <stdlib.h>

#include "cli/cli.h"

int check_main(int count, char **arguments)
{
    static const struct option options[] = {OPTION_CONFIG, OPTIONS_END};
    const char *path = NULL;
    while (cli_option(count, arguments, options) != -1)
        path = optarg;
    if (path == NULL || optind < count)
        return cli_misuse("usage: mcring check -c FILE");
    struct config *config = cli_load(path);
    if (config == NULL)
        return EXIT_FAILURE;
    for (size_t index = 0; index < config->pool_count; index++) {
        const struct pool_config *pool = &config->pools[index];
        printf("pool %s: %zu server%s, placement %s\n", pool->name, pool->servers.count,
               pool->servers.count == 1 ? "" : "s", scheme_name((enum scheme_kind)pool->scheme));
    }
    puts("configuration ok");
    config_free(config);
    return EXIT_SUCCESS;
}
