#include <stdlib.h>

#include "cli/cli.h"

struct query {
    struct config *config;
    size_t wanted;
    pool_scope scope;
};

/* A replica's stand-ins come from its own zone first. */
static void order_stand_ins(const struct pool_config *pool, uint16_t *list, size_t count)
{
    const struct server_config *servers = pool->servers.items;
    for (size_t replica = 0, end = pool->replicas; replica < pool->replicas && end < count;
         replica++) {
        for (size_t place = end; place < count; place++) {
            uint16_t server = list[place];
            if (servers[server].zone.id != servers[list[replica]].zone.id)
                continue;
            memmove(list + end + 1, list + end, (place - end) * sizeof *list);
            list[end++] = server;
        }
    }
}

static void print_servers(void *context, struct slice key)
{
    const struct query *query = context;
    const struct pool_config *pool =
        &query->config->pools[config_pool_of(query->config, query->scope, key)];
    uint16_t list[PLACEMENT_MOST_MEMBERS];
    size_t count = placement_list(pool->placement, key, list, query->wanted);
    order_stand_ins(pool, list, count);
    fwrite(key.data, 1, key.length, stdout);
    for (size_t index = 0; index < count; index++) {
        putchar('\t');
        fputs(pool->servers.items[list[index]].address.text, stdout);
    }
    putchar('\n');
}

int locate_main(int count, char **arguments)
{
    static const struct option options[] = {
        OPTION_CONFIG, {"all", no_argument, NULL, 'a'}, OPTION_POOL, OPTIONS_END};
    const char *path = NULL, *pool = NULL;
    struct query query = {.wanted = 1};
    for (int option; (option = cli_option(count, arguments, options)) != -1;) {
        if (option == 'c')
            path = optarg;
        else if (option == 'p')
            pool = optarg;
        else
            query.wanted = PLACEMENT_MOST_MEMBERS;
    }
    if (path == NULL)
        return cli_misuse("usage: mcring locate -c FILE [--all] [--pool NAME] [KEY...]");
    query.config = cli_load(path);
    if (query.config == NULL)
        return EXIT_FAILURE;
    if (!cli_choose_scope(query.config, pool, &query.scope)) {
        config_free(query.config);
        return EXIT_FAILURE;
    }
    bool all_valid = optind < count || keys_read(stdin, print_servers, &query);
    for (int index = optind; index < count; index++)
        all_valid &= keys_visit(slice_of(arguments[index]), print_servers, &query);
    config_free(query.config);
    return all_valid ? EXIT_SUCCESS : EXIT_FAILURE;
}
