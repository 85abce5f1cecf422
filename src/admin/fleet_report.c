#include "admin/fleet_report.h"

#include <inttypes.h>
#include <math.h>

#include "admin/figures.h"
#include "fleet/votes.h"

/* Healthy proxies are listed only while the table has no more rows than this. */
#define MOST_ROWS 12
#define SHOWN_KEYS 10
#define MOST_VERSIONS 4

static void put_change(FILE *out, const struct fleet_view *view)
{
    const struct fleet *fleet = view->fleet;
    const struct pool_config *ring = fleet->rings[RING_CURRENT].pool;
    fprintf(out, "Fleet %s: ring %" PRIu32 " is in force, with %zu servers; %s\n",
            fleet_name(fleet), ring->ring_id, ring->servers.count, view->step);
    if (votes_pending(fleet) != 0)
        fprintf(out, "  %s asks for ring %" PRIu64 "\n", fleet->record.proposal.proxy,
                votes_pending(fleet));
    if (view->hold != NULL)
        fputs("  Roll the list back, or overrule the wait with mcring fleet force\n", out);
    if (view->waits_for != NULL)
        fprintf(out, "  The migration waits for server %s, which is down\n", view->waits_for);
    else if (view->fraction_done >= 0 && view->seconds_left >= 0)
        fprintf(out, "  The migration is %.0f%% done, with about %s left\n",
                floor(100 * view->fraction_done), quantity_span(view->seconds_left).text);
    ARRAY_EACH (gap, view->gaps, view->gap_count)
        fprintf(out, "  Proxies may be missing: %s\n", *gap);
}

static void put_versions(FILE *out, const struct proxy_answer *proxies, size_t count)
{
    size_t shown = 0;
    ARRAY_EACH (proxy, proxies, count) {
        size_t earlier = 0, alike = 0;
        ARRAY_EACH (other, proxies, count) {
            bool is_alike = strcmp(other->version, proxy->version) == 0;
            earlier += is_alike && other < proxy;
            alike += is_alike;
        }
        if (earlier == 0 && shown++ < MOST_VERSIONS)
            fprintf(out, "%s%zu of version %s", shown > 1 ? ", " : "", alike, proxy->version);
    }
}

static void sum_up_the_rest(FILE *out, const struct proxy_answer *proxies, size_t count,
                            bool follows_rows)
{
    double rate = 0, hits = 0, weight = 0, p99 = -1;
    ARRAY_EACH (proxy, proxies, count) {
        double own = MAX(proxy->rate, 0);
        rate += own;
        weight += proxy->hit_rate >= 0 ? own : 0;
        hits += proxy->hit_rate >= 0 ? own * proxy->hit_rate : 0;
        p99 = MAX(p99, proxy->p99);
    }
    fprintf(out, "  %zu %shealthy (", count, follows_rows ? "more are " : "are ");
    put_versions(out, proxies, count);
    fprintf(out, "): keys/s %s, hits %s, worst p99 %s; --json lists them\n",
            figure_of_rate(rate).text,
            figure_of("%.1f%%", weight > 0 ? 100 * hits / weight : -1).text,
            figure_of_latency(p99).text);
}

#define ROW "  %-*s %7s  %-7s  %-*s %5s %7s %6s %8s  %s%s\n"

static void put_proxies(FILE *out, const struct fleet_view *view)
{
    size_t rows = view->proxy_count <= MOST_ROWS ? view->proxy_count : view->troubled;
    int hosts = (int)strlen("HOST"), zones = (int)strlen("ZONE");
    ARRAY_EACH (proxy, view->proxies, rows) {
        hosts = MAX(hosts, (int)strlen(proxy->host));
        zones = MAX(zones, (int)strlen(proxy->zone));
    }
    fprintf(out, "\nProxies: %zu\n", view->proxy_count);
    if (rows > 0)
        fprintf(out, ROW, hosts, "HOST", "PID", "VERSION", zones, "ZONE", "UP", "KEYS/S", "HITS",
                "P99", "VERDICT", "");
    ARRAY_EACH (proxy, view->proxies, rows)
        fprintf(out, ROW, hosts, proxy->host, figure_of("%.0f", proxy->pid).text, proxy->version,
                zones, proxy->zone[0] != '\0' ? proxy->zone : "-",
                proxy->uptime >= 0 ? quantity_span(proxy->uptime).text : "-",
                figure_of_rate(proxy->rate).text, figure_of("%.1f%%", 100 * proxy->hit_rate).text,
                figure_of_latency(proxy->p99).text,
                proxy->health == HEALTH_HEALTHY ? "healthy" : proxy->verdict,
                proxy->holds_up ? "; HOLDS THE CHANGE UP" : "");
    if (rows < view->proxy_count)
        sum_up_the_rest(out, view->proxies + rows, view->proxy_count - rows, rows > 0);
}

static void put_servers(FILE *out, const struct fleet_view *view)
{
    size_t troubled = 0;
    fprintf(out, "\nServers: %zu\n", view->server_count);
    ARRAY_EACH (server, view->servers, view->server_count) {
        troubled += server->unreachable > 0;
        if (server->unreachable > 0)
            fprintf(out, "  %s: %zu of %zu proxies cannot reach it\n",
                    server->contact->server->address.text, server->unreachable, view->proxy_count);
    }
    if (troubled < view->server_count && view->proxy_count > 0)
        fprintf(out, "  Every proxy reaches %s\n", troubled > 0 ? "the others" : "them all");
}

static void put_keys(FILE *out, const struct fleet_view *view)
{
    if (view->key_count > 0)
        fprintf(out, "\nMost requested keys\n  %10s %8s  KEY\n", "REQUESTS/S", "PROXIES");
    ARRAY_EACH (key, view->keys, MIN(view->key_count, SHOWN_KEYS))
        fprintf(out, "  %10s %8zu  %s\n", figure_of_rate(key->rate).text, key->proxies, key->key);
}

void fleet_report_write(FILE *out, const struct fleet_views *views)
{
    if (views->count == 0)
        fputs(NO_FLEET_VERDICT "\n", out);
    ARRAY_EACH (view, views->items, views->count) {
        fprintf(out, "%s%s\n", view > views->items ? "\n" : "", view->verdict.line);
        put_change(out, view);
        put_proxies(out, view);
        put_servers(out, view);
        put_keys(out, view);
    }
}
