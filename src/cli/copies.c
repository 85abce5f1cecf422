#include "cli/copies.h"

#include <inttypes.h>
#include <stdlib.h>

#include "config/zones.h"

static void print_shares(double share, double fair)
{
    printf(" %6.2f%% %6.2f%% %+7.1f%%", 100 * share, 100 * fair, 100 * (share / fair - 1));
}

static void print_zones(const struct pool_config *pool, const double *shares)
{
    size_t count;
    struct zone_share *zones = zones_add_up(pool, shares, &count);
    int width = 4;
    ARRAY_EACH (zone, zones, count)
        width = MAX(width, (int)strlen(zone_label(zone->zone)));
    printf("%-*s %7s %7s %7s %8s\n", width, "zone", "servers", "copies", "fair", "off by");
    ARRAY_EACH (zone, zones, count) {
        printf("%-*s %7zu", width, zone_label(zone->zone), zone->servers);
        print_shares(zone->copy_share, zone->fair_share);
        putchar('\n');
    }
    free(zones);
    struct problem advice;
    if (zones_are_unequal(pool, &advice))
        printf("warning: %s\n", advice.text);
}

void copies_print(const struct pool_config *pool, const double *shares, int address_width)
{
    bool has_zones = zones_are_used(pool);
    if (pool->replicas == 1 && !has_zones)
        return;
    printf("copies of each key: %" PRIu64 "\n%-*s %7s %7s %8s%s\n",
           MIN(pool->replicas, pool->servers.count), address_width, "server", "copies", "fair",
           "off by", has_zones ? "  zone" : "");
    for (size_t index = 0; index < pool->servers.count; index++) {
        const struct server_config *server = &pool->servers.items[index];
        printf("%-*s", address_width, server->address.text);
        print_shares(shares[index], placement_fair_share(pool->placement, index));
        printf("%s%s\n", has_zones ? "  " : "", has_zones ? zone_label(&server->zone) : "");
    }
    if (has_zones)
        print_zones(pool, shares);
}

void copies_put_zones(struct json *json, const struct pool_config *pool, const double *shares)
{
    size_t count;
    struct zone_share *zones = zones_add_up(pool, shares, &count);
    json_open(json, "zones", '[');
    ARRAY_EACH (zone, zones, zones_are_used(pool) ? count : 0) {
        json_open(json, NULL, '{');
        json_text(json, "name", zone_name(zone->zone));
        json_count(json, "servers", zone->servers);
        json_number(json, "copy_share", zone->copy_share);
        json_number(json, "fair_share", zone->fair_share);
        json_close(json, '}');
    }
    json_close(json, ']');
    free(zones);
}
