#include <inttypes.h>
#include <math.h>
#include <stdlib.h>

#include "base/json.h"
#include "base/memory.h"
#include "cli/cli.h"
#include "cli/keys.h"
#include "cli/shares.h"
#include "config/quantity.h"

#define BAR_WIDTH 40

struct survey {
    struct config *config;
    struct shares *pools;
};

static void count_key(void *context, struct slice key)
{
    const struct survey *survey = context;
    struct shares *shares = &survey->pools[config_pool_of(survey->config, key)];
    shares->counts[placement_owner(shares->pool->placement, key)]++;
    shares->total++;
}

/* Of each server's share divided by its fair share. */
static double standard_deviation(const struct shares *shares)
{
    size_t count = shares->pool->servers.count;
    double squares = 0;
    for (size_t index = 0; index < count && (shares->counts == NULL || shares->total > 0);
         index++) {
        double excess =
            shares_of(shares, index) / placement_fair_share(shares->pool->placement, index) - 1;
        squares += excess * excess;
    }
    return sqrt(squares / (double)count);
}

static void print_server(const struct shares *shares, size_t index, int address_width,
                         double largest)
{
    const struct server_config *server = &shares->pool->servers.items[index];
    double share = shares_of(shares, index);
    double fair = placement_fair_share(shares->pool->placement, index);
    char bar[BAR_WIDTH + 2] = "";
    memset(bar, ' ', BAR_WIDTH + 1);
    memset(bar, '#', (size_t)lround(BAR_WIDTH * share / largest));
    bar[lround(BAR_WIDTH * fair / largest)] = '|';
    for (size_t end = BAR_WIDTH; server->name == NULL && bar[end] == ' '; end--)
        bar[end] = '\0';
    printf("%-*s %7s %6.2f%% %6.2f%% %+7.1f%%  %s%s%s\n", address_width, server->address.text,
           quantity_format(QUANTITY_WEIGHT, server->weight).text, 100 * share, 100 * fair,
           100 * (share / fair - 1), bar, server->name != NULL ? " " : "",
           server->name != NULL ? server->name : "");
}

static void print_pool(const struct shares *shares)
{
    const struct pool_config *pool = shares->pool;
    int width = 6;
    double largest = 0;
    for (size_t index = 0; index < pool->servers.count; index++) {
        int length = (int)strlen(pool->servers.items[index].address.text);
        width = length > width ? length : width;
        largest = fmax(
            largest, fmax(shares_of(shares, index), placement_fair_share(pool->placement, index)));
    }
    printf("pool %s: placement %s, hash %s", pool->name, schemes[pool->scheme].name,
           hash_functions[pool->hash].name);
    if (shares->counts != NULL)
        printf(", %" PRIu64 " of the given keys", shares->total);
    printf("\n%-*s %7s %7s %7s %8s\n", width, "server", "weight", "share", "fair |", "off by");
    for (size_t index = 0; index < pool->servers.count; index++)
        print_server(shares, index, width, largest);
    printf("standard deviation: %.2f%% of the fair share\n", 100 * standard_deviation(shares));
}

static void put_pool(struct json *json, const struct shares *shares)
{
    const struct pool_config *pool = shares->pool;
    json_open(json, NULL, '{');
    json_text(json, "name", pool->name);
    json_text(json, "placement", schemes[pool->scheme].name);
    json_text(json, "hash", hash_functions[pool->hash].name);
    json_number(json, "standard_deviation", standard_deviation(shares));
    json_open(json, "servers", '[');
    for (size_t index = 0; index < pool->servers.count; index++) {
        const struct server_config *server = &pool->servers.items[index];
        json_open(json, NULL, '{');
        json_text(json, "address", server->address.text);
        json_text(json, "name", server->name);
        json_number(json, "weight", (double)server->weight / WEIGHT_ONE);
        json_number(json, "share", shares_of(shares, index));
        json_number(json, "fair_share", placement_fair_share(pool->placement, index));
        if (shares->counts != NULL)
            json_count(json, "keys", shares->counts[index]);
        json_close(json, '}');
    }
    json_close(json, ']');
    json_close(json, '}');
}

static void print_survey(const struct survey *survey, int format)
{
    size_t count = survey->config->pool_count;
    if (format == 's') {
        shares_draw(stdout, survey->pools, count);
    } else if (format == 'j') {
        struct json json = {stdout};
        json_open(&json, NULL, '{');
        json_open(&json, "pools", '[');
        for (size_t index = 0; index < count; index++)
            put_pool(&json, &survey->pools[index]);
        puts("]}");
    } else {
        for (size_t index = 0; index < count; index++) {
            fputs(index > 0 ? "\n" : "", stdout);
            print_pool(&survey->pools[index]);
        }
    }
}

static bool run_survey(struct config *config, const char *keys_path, int format)
{
    struct survey survey = {config, memory_zeroed(config->pool_count, sizeof *survey.pools)};
    for (size_t index = 0; index < config->pool_count; index++) {
        survey.pools[index].pool = &config->pools[index];
        if (keys_path != NULL)
            survey.pools[index].counts =
                memory_zeroed(config->pools[index].servers.count, sizeof(uint64_t));
    }
    bool counted = keys_path == NULL || keys_read_file(keys_path, count_key, &survey);
    if (counted)
        print_survey(&survey, format);
    for (size_t index = 0; index < config->pool_count; index++)
        free(survey.pools[index].counts);
    free(survey.pools);
    return counted;
}

int ring_main(int count, char **arguments)
{
    static const struct option options[] = {
        OPTION_CONFIG,
        {"keys", required_argument, NULL, 'k'},
        {"json", no_argument, NULL, 'j'},
        {"svg", no_argument, NULL, 's'},
        OPTIONS_END,
    };
    const char *path = NULL, *keys_path = NULL;
    int format = 0;
    for (int letter; (letter = cli_option(count, arguments, options)) != -1;) {
        if (letter == 'c' || letter == 'k')
            *(letter == 'c' ? &path : &keys_path) = optarg;
        else
            format = format == 0 || format == letter ? letter : -1;
    }
    if (path == NULL || format < 0 || optind < count)
        return cli_misuse("usage: mcring ring -c FILE [--keys FILE] [--json | --svg]");
    struct config *config = cli_load(path);
    bool succeeded = config != NULL && run_survey(config, keys_path, format);
    config_free(config);
    return succeeded ? EXIT_SUCCESS : EXIT_FAILURE;
}
