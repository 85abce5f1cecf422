#include "admin/report.h"

#include <inttypes.h>
#include <math.h>
#include <stdlib.h>

#include "admin/comparison.h"
#include "admin/figures.h"
#include "admin/members.h"
#include "admin/progress.h"
#include "base/log.h"
#include "base/version.h"
#include "config/discovery.h"
#include "fleet/steps.h"
#include "fleet/votes.h"

#define SHOWN_SLOW_REQUESTS 5
#define SHOWN_EVENTS 5

static struct quantity_text since(int64_t unix_time)
{
    return quantity_span((double)MAX(time(NULL) - unix_time, 0));
}

/* Sections */

static void put_totals(FILE *out, const struct admin *admin)
{
    const struct cluster *cluster = admin->cluster;
    struct traffic now = history_now(&admin->history);
    fprintf(out, "mcring " MCRING_VERSION ", up %s; clients %zu, keys/s %.0f, hits %s, p99 %s\n",
            quantity_span((double)(clock_milliseconds() - cluster->started) / SECOND_MS).text,
            (size_t)cluster->clients, now.requests, figure_of("%.1f%%", 100 * now.hit_rate).text,
            figure_of_latency(now.p99).text);
}

static void put_state(FILE *out, const struct admin *admin, const struct member_view *view)
{
    const struct discovered_server *found =
        discovery_find_server(admin->recovery->discoveries, &view->config->address);
    fputs(server_state_name(view->state), out);
    if (view->up == 0 && view->reason[0] != '\0')
        fprintf(out, ": %s", view->reason);
    if (view->role != NULL)
        fprintf(out, ", %s", view->role);
    else if (view->up != 0 && view->filled == 0)
        fprintf(out, ", copies %s", view->copies);
    if (found != NULL && found->missing_since != 0)
        fprintf(
            out, ", not in DNS for %s",
            quantity_span((double)(clock_milliseconds() - found->missing_since) / SECOND_MS).text);
    fputc('\n', out);
}

#define ROW "  %-*s  %-8s %6s %8s %9s %7s %5s  "

static void put_servers(FILE *out, const struct admin *admin, const struct member_view *views,
                        size_t count)
{
    int width = (int)strlen("SERVER");
    ARRAY_EACH (view, views, count)
        width = MAX(width, (int)strlen(view->config->address.text));
    if (count > 0)
        fprintf(out, ROW "STATE\n", width, "SERVER", "RELEASE", "SHARE", "KEYS/S", "LATENCY",
                "HINTS", "SINCE");
    ARRAY_EACH (view, views, count) {
        fprintf(out, ROW, width, view->config->address.text,
                view->release.version[0] != '\0' ? view->release.version : "-",
                figure_of("%.1f%%", 100 * view->share).text, figure_of_rate(view->rate).text,
                figure_of_latency(view->mean_latency).text, figure_of("%.0f", view->hints).text,
                since(view->since).text);
        put_state(out, admin, view);
    }
}

static void put_pools(FILE *out, const struct admin *admin)
{
    const struct config *config = cluster_config(admin->cluster);
    size_t count, first = 0;
    struct member_view *views = members_view(admin, &count);
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        fprintf(out, "\nPool %s: %s", pool->name, schemes[pool->scheme].name);
        if (pool->replicas > 1)
            fprintf(out, ", %u replicas", (unsigned)pool->replicas);
        fprintf(out, "%s%s\n", pool->fleet != NULL ? ", fleet " : "",
                pool->fleet != NULL ? pool->fleet : "");
        put_servers(out, admin, views + first, pool->servers.count);
        first += pool->servers.count;
    }
    free(views);
    views = members_view_others(admin, &count);
    fputs(count > 0 ? "\nJoining or leaving\n" : "", out);
    put_servers(out, admin, views, count);
    free(views);
}

static void put_difference(FILE *out, const char *verb, const struct pool_config *one,
                           const struct pool_config *other)
{
    ARRAY_EACH (server, one->servers.items, one->servers.count) {
        if (config_find_server(&other->servers, &server->address) == NULL)
            fprintf(out, "  This proxy's list %s %s\n", verb, server->address.text);
    }
}

static void put_fleet(FILE *out, const struct fleet *fleet)
{
    if (votes_pending(fleet) == 0)
        return;
    fprintf(out, "\nPending change of fleet %s\n  Asked for by %s\n", fleet_name(fleet),
            fleet->record.proposal.proxy);
    if (fleet->votes.objector[0] != '\0')
        fprintf(out, "  Held up by %s, which has another list; mcring fleet status names all\n",
                votes_hold_up(fleet) ? "this proxy" : fleet->votes.objector);
    put_difference(out, "adds", fleet->vote.pool, fleet->rings[RING_CURRENT].pool);
    put_difference(out, "removes", fleet->rings[RING_CURRENT].pool, fleet->vote.pool);
}

static void put_migration(FILE *out, const struct admin *admin)
{
    struct migration_progress progress = progress_of_migration(admin);
    if (!progress.is_active)
        return;
    fprintf(out, "\nMigration, for %s now\n", quantity_span(progress.seconds).text);
    if (progress.waits_for != NULL)
        fprintf(out, "  Waiting for server %s, which is down\n", progress.waits_for);
    else if (progress.is_finishing)
        fputs("  Finishing: all keys are moved\n", out);
    else if (progress.is_paused)
        fputs("  Paused: keys move only as they are used\n", out);
    else if (progress.seconds_left < 0)
        fputs("  Waiting until every proxy of the fleet has reached this step\n", out);
    else
        fprintf(out, "  %.0f%% done, about %s left%s\n", floor(100 * progress.fraction_done),
                quantity_span(progress.seconds_left).text,
                progress.waits_for_window ? "; keys move only as they are used" : "");
    if (progress.servers > 0)
        fprintf(out, "  %zu of %zu servers done, about %.0f keys to go\n", progress.servers_done,
                progress.servers, progress.keys_left);
}

static void put_discoveries(FILE *out, const struct discovery_list *list)
{
    fputs(list->count > 0 ? "\nDiscovery\n" : "", out);
    ARRAY_EACH (discovery, list->items, list->count) {
        fprintf(out, "  %s %s: %zu servers", discovery_setting(discovery->kind),
                discovery->name.text, discovery->count);
        if (discovery->failed_at != 0)
            fprintf(out, "; last failed %s ago: %s", since(discovery->failed_at).text,
                    discovery->failure.text);
        fputc('\n', out);
    }
}

static void put_slow_log(FILE *out, struct cluster *cluster)
{
    size_t count;
    struct slow_entry *entries = slow_log_read(&cluster->slow_log, &count);
    if (count > 0)
        fprintf(out, "\nSlow requests: the latest of %" PRIu64 "\n",
                cluster_total(cluster, COUNTER_SLOW_REQUESTS));
    ARRAY_EACH (entry, entries, MIN(count, SHOWN_SLOW_REQUESTS)) {
        fprintf(out, "  %4s ago  %s  %s %s from %s:", since(entry->time).text,
                figure_of_latency(entry->duration / 1e6).text, entry->command, entry->key.text,
                entry->client);
        if (entry->waited_for[0] != '\0')
            fprintf(out, " %s waiting for %s%s", figure_of_latency(entry->waited / 1e6).text,
                    entry->waited_for, entry->server[0] != '\0' ? "," : "");
        if (entry->server[0] != '\0')
            fprintf(out, " %s on %s",
                    figure_of_latency((entry->duration - entry->waited) / 1e6).text, entry->server);
        fputc('\n', out);
    }
    free(entries);
}

static void put_events(FILE *out)
{
    struct log_event events[LOG_MOST_EVENTS];
    size_t count = log_recent_events(events);
    fputs("\nRecent events\n", out);
    ARRAY_EACH (event, events, MIN(count, SHOWN_EVENTS))
        fprintf(out, "  %4s ago  %s: %s\n", since(event->time).text, log_level_name(event->level),
                event->text);
}

void report_write(FILE *out, const struct admin *admin, const struct assessment *verdict)
{
    fprintf(out, "%s\n", verdict->line);
    put_totals(out, admin);
    put_pools(out, admin);
    comparisons_put_text(out, admin->cluster);
    LIST_EACH (node, &admin->fleets->list)
        put_fleet(out, fleet_at(node));
    put_migration(out, admin);
    put_discoveries(out, admin->recovery->discoveries);
    put_slow_log(out, admin->cluster);
    put_events(out);
}
