/* `mcring ring` shows how each pool's keys are divided among its servers. */
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>

#include "base/json.h"
#include "base/memory.h"
#include "base/quantity.h"
#include "cli/cli.h"
#include "cli/copies.h"

#define BAR_WIDTH 40
#define SVG_WIDTH 860
#define CENTER 190
#define PANEL_HEIGHT 410
#define ROW_HEIGHT 22
#define PARTS 1440
#define SAMPLES 200000

struct shares {
    const struct pool_config *pool;
    uint64_t *counts; /* This counts the given keys by server. It is NULL if none were given. */
    uint64_t total;
    double
        *copies; /* Each server's fraction of the copies; at first, its count of the given ones. */
};

static double shares_of(const struct shares *shares, size_t server)
{
    if (shares->counts == NULL)
        return placement_share(shares->pool->placement, server);
    return shares->total > 0 ? (double)shares->counts[server] / (double)shares->total : 0;
}

struct distribution {
    struct config *config;
    struct shares *pools;
};

static void count_in_pool(struct shares *shares, struct slice key)
{
    uint16_t list[MOST_REPLICAS];
    size_t count = placement_list(shares->pool->placement, key, list, shares->pool->replicas);
    shares->counts[list[0]]++;
    shares->total++;
    ARRAY_EACH (server, list, count)
        shares->copies[*server] += 1 / (double)count;
}

/* A mirror or a pool with its own listener could get any key, so all are counted for it. */
static void count_key(void *context, struct slice key)
{
    const struct distribution *distribution = context;
    const struct config *config = distribution->config;
    size_t shared = config_pool_of(config, SCOPE_SHARED, key);
    for (size_t index = 0; index < config->pool_count; index++) {
        if (index == shared || pool_uses_scope(&config->pools[index]))
            count_in_pool(&distribution->pools[index], key);
    }
}

static void find_copy_shares(struct shares *shares)
{
    const struct pool_config *pool = shares->pool;
    if (shares->counts == NULL && pool->replicas > 1) {
        free(shares->copies);
        shares->copies = placement_sample_copies(pool->placement, SAMPLES);
        return;
    }
    for (size_t index = 0; index < pool->servers.count; index++)
        shares->copies[index] = shares->total > 0 ? shares->copies[index] / (double)shares->total
                                                  : shares_of(shares, index);
}

/* Returns the standard deviation of each server's share divided by its fair share. */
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
        width = MAX(length, width);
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
    copies_print(pool, shares->copies, width);
}

static void put_pool(struct json *json, const struct shares *shares)
{
    const struct pool_config *pool = shares->pool;
    json_open(json, NULL, '{');
    json_text(json, "name", pool->name);
    json_text(json, "placement", schemes[pool->scheme].name);
    json_text(json, "hash", hash_functions[pool->hash].name);
    json_number(json, "standard_deviation", standard_deviation(shares));
    json_count(json, "replicas", pool->replicas);
    copies_put_zones(json, pool, shares->copies);
    json_open(json, "servers", '[');
    for (size_t index = 0; index < pool->servers.count; index++) {
        const struct server_config *server = &pool->servers.items[index];
        json_open(json, NULL, '{');
        json_text(json, "address", server->address.text);
        json_text(json, "name", server->name);
        json_text(json, "zone", zone_name(&server->zone));
        json_number(json, "copy_share", shares->copies[index]);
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

/* The picture of --svg */

static void put_text(const char *text)
{
    for (; *text != '\0'; text++) {
        if (strchr("<>&\"", *text) != NULL)
            printf("&#%d;", *text);
        else
            putchar(*text);
    }
}

/* Hues a golden angle apart keep neighbours distinct however many there are. */
static void put_colour(size_t server)
{
    printf("hsl(%zu,60%%,%d%%)", (210 + server * 275 / 2) % 360, server / 8 % 2 ? 38 : 55);
}

/* `from` and `to` are fractions of the circle, clockwise from the top. */
static void put_arc(size_t server, double from, double to, int radius, int width)
{
    fputs("<path d=\"M", stdout);
    for (int point = 0; point <= 2; point++) {
        double angle = (from + (to - from) * point / 2) * 2 * M_PI;
        if (point > 0)
            printf("A%d %d 0 0 1 ", radius, radius);
        printf("%.2f %.2f", CENTER + radius * sin(angle), 30 + CENTER - radius * cos(angle));
    }
    printf("\" fill=\"none\" stroke-width=\"%d\" stroke=\"", width);
    put_colour(server);
    fputs("\"/>\n", stdout);
}

static void draw_ring(const struct placement *placement)
{
    for (uint32_t start = 0, end; start < PARTS; start = end) {
        size_t owner = placement_owner_of_part(placement, start, PARTS);
        for (end = start + 1;
             end < PARTS && placement_owner_of_part(placement, end, PARTS) == owner;)
            end++;
        put_arc(owner, (double)start / PARTS, (double)end / PARTS, 155, 34);
    }
}

static void draw_server(const struct shares *shares, size_t index)
{
    const struct server_config *server = &shares->pool->servers.items[index];
    size_t y = 70 + ROW_HEIGHT * index;
    printf("<rect x=\"400\" y=\"%zu\" width=\"14\" height=\"14\" fill=\"", y - 12);
    put_colour(index);
    printf(
        "\"/><text x=\"472\" y=\"%zu\" text-anchor=\"end\">%.2f%%</text><text x=\"484\" y=\"%zu\">",
        y, 100 * shares_of(shares, index), y);
    put_text(server->address.text);
    if (server->name != NULL) {
        fputs(" ", stdout);
        put_text(server->name);
    }
    fputs("</text>\n", stdout);
}

static void draw_pool(const struct shares *shares)
{
    const struct pool_config *pool = shares->pool;
    printf("<text x=\"18\" y=\"28\"><tspan font-weight=\"bold\">pool %s, %s.</tspan> Outer ring: "
           "the owners of "
           "%d evenly spaced hashes. Inner ring: shares.</text>\n",
           pool->name, schemes[pool->scheme].name, PARTS);
    draw_ring(pool->placement);
    double from = 0;
    for (size_t index = 0; index < pool->servers.count; index++) {
        double to = from + shares_of(shares, index);
        put_arc(index, from, to, 95, 56);
        draw_server(shares, index);
        from = to;
    }
}

static size_t height_of(const struct shares *shares)
{
    size_t legend = 70 + ROW_HEIGHT * shares->pool->servers.count;
    return MAX(legend, PANEL_HEIGHT);
}

static void print_svg(const struct shares *pools, size_t count)
{
    size_t height = 0;
    ARRAY_EACH (pool, pools, count)
        height += height_of(pool);
    printf("<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%zu\" viewBox=\"0 0 "
           "%d %zu\" "
           "font-family=\"sans-serif\" font-size=\"14\">\n<rect width=\"100%%\" height=\"100%%\" "
           "fill=\"white\"/>\n",
           SVG_WIDTH, height, SVG_WIDTH, height);
    for (size_t index = 0, top = 0; index < count; top += height_of(&pools[index++])) {
        printf("<g transform=\"translate(0 %zu)\">\n", top);
        draw_pool(&pools[index]);
        fputs("</g>\n", stdout);
    }
    fputs("</svg>\n", stdout);
}

static void print_distribution(const struct distribution *distribution, int format)
{
    size_t count = distribution->config->pool_count;
    if (format == 's') {
        print_svg(distribution->pools, count);
    } else if (format == 'j') {
        struct json json = {stdout};
        json_open(&json, NULL, '{');
        json_open(&json, "pools", '[');
        ARRAY_EACH (pool, distribution->pools, count)
            put_pool(&json, pool);
        puts("]}");
    } else {
        for (size_t index = 0; index < count; index++) {
            fputs(index > 0 ? "\n" : "", stdout);
            print_pool(&distribution->pools[index]);
        }
    }
}

static bool show_distribution(struct config *config, const char *keys_path, int format)
{
    struct distribution distribution = {
        config, memory_zeroed(config->pool_count, sizeof *distribution.pools)};
    for (size_t index = 0; index < config->pool_count; index++) {
        distribution.pools[index].pool = &config->pools[index];
        distribution.pools[index].copies =
            memory_zeroed(config->pools[index].servers.count, sizeof(double));
        if (keys_path != NULL)
            distribution.pools[index].counts =
                memory_zeroed(config->pools[index].servers.count, sizeof(uint64_t));
    }
    bool counted = keys_path == NULL || keys_read_file(keys_path, count_key, &distribution);
    ARRAY_EACH (pool, distribution.pools, config->pool_count)
        find_copy_shares(pool);
    if (counted)
        print_distribution(&distribution, format);
    ARRAY_EACH (pool, distribution.pools, config->pool_count) {
        free(pool->counts);
        free(pool->copies);
    }
    free(distribution.pools);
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
    for (int option; (option = cli_option(count, arguments, options)) != -1;) {
        if (option == 'c' || option == 'k')
            *(option == 'c' ? &path : &keys_path) = optarg;
        else
            format = format == 0 || format == option ? option : -1;
    }
    if (path == NULL || format < 0 || optind < count)
        return cli_misuse("usage: mcring ring -c FILE [--keys FILE] [--json | --svg]");
    struct config *config = cli_load(path);
    bool succeeded = config != NULL && show_distribution(config, keys_path, format);
    config_free(config);
    return succeeded ? EXIT_SUCCESS : EXIT_FAILURE;
}
