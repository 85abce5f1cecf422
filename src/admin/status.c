#include "admin/status.h"

#include <stdlib.h>

#include "admin/activity.h"
#include "admin/comparison.h"
#include "admin/members.h"
#include "base/json.h"
#include "base/version.h"
#include "cluster/holders.h"
#include "cluster/metrics.h"
#include "config/discovery.h"
#include "fleet/quarantines.h"
#include "fleet/steps.h"
#include "fleet/votes.h"
#include "steering/pause.h"
#include "steering/steering.h"

#define RING_PARTS 360

static void put_release(struct json *json, const struct release *release)
{
    bool is_known = release->version[0] != '\0';
    json_text(json, "version", is_known ? release->version : NULL);
    json_open(json, "lacks", '[');
    for (size_t index = 0; is_known && index < FEATURE_COUNT; index++) {
        if (!(release->features >> index & 1))
            json_text(json, NULL, features[index].name);
    }
    json_close(json, ']');
    json_flag(json, "has_leftovers", release->mark.cas != 0);
}

static void put_zones(struct json *json, const struct cluster *cluster)
{
    json_open(json, "zones", '[');
    for (const struct zone_traffic *zone = cluster->zones; zone != NULL; zone = zone->next) {
        json_open(json, NULL, '{');
        json_text(json, "zone", zone_name(&zone->zone));
        ARRAY_EACH (metric, zone_metrics, zone_metric_count)
            json_count(json, metric->status_name, zone_value(zone, metric));
        json_close(json, '}');
    }
    json_close(json, ']');
}

static void put_time(struct json *json, const char *name, int64_t time)
{
    if (time != 0)
        json_count(json, name, (uint64_t)time);
    else
        json_text(json, name, NULL);
}

static void put_discoveries(struct json *json, const struct discovery_list *list)
{
    json_open(json, "discovery", '[');
    ARRAY_EACH (discovery, list->items, list->count) {
        json_open(json, NULL, '{');
        json_text(json, "setting", discovery_setting(discovery->kind));
        json_text(json, "name", discovery->name.text);
        json_count(json, "servers", discovery->count);
        json_flag(json, "failing", discovery->has_failed || discovery->is_refused);
        put_time(json, "last_answer_time", discovery->answered_at);
        put_time(json, "last_failure_time", discovery->failed_at);
        json_text(json, "last_failure", discovery->failed_at != 0 ? discovery->failure.text : NULL);
        json_close(json, '}');
    }
    json_close(json, ']');
}

static void put_origin(struct json *json, const struct admin *admin, const struct member_view *view)
{
    const struct address *address = &view->config->address;
    const struct pool_config *own = config_find_pool(admin->fleets->config, view->pool->name);
    const struct server_config *listed =
        own != NULL ? config_find_server(&own->servers, address) : NULL;
    const struct server_config *line = listed != NULL ? listed->found_by : NULL;
    const struct discovered_server *found =
        line != NULL ? discovery_find_server(admin->recovery->discoveries, address) : NULL;
    json_text(json, "source",
              line != NULL                                  ? discovery_setting(line->kind)
              : listed != NULL || view->pool->fleet == NULL ? "server"
                                                            : "fleet");
    json_text(json, "source_name", line != NULL ? line->address.text : NULL);
    put_time(json, "missing_since",
             found != NULL && found->missing_since != 0
                 ? time(NULL) - (int64_t)((clock_milliseconds() - found->missing_since) / SECOND_MS)
                 : 0);
    json_text(json, "endpoint",
              view->endpoint.length > 0 && address->kind != ADDRESS_UNIX
                  ? address_of_endpoint(&view->endpoint).text
                  : NULL);
}

static void put_member(struct json *json, const struct admin *admin, const struct member_view *view)
{
    json_open(json, NULL, '{');
    json_text(json, "address", view->config->address.text);
    json_text(json, "name", view->config->name);
    json_text(json, "zone", zone_name(&view->config->zone));
    put_origin(json, admin, view);
    json_text(json, "state", server_state_name(view->state));
    json_text_if_any(json, "reason", view->reason);
    put_time(json, "since", view->since);
    json_text(json, "purge_cause", view->server->purge_cause);
    if (view->role != NULL) {
        json_text(json, "pool", view->pool->name);
        json_text(json, "role", view->role);
    }
    json_figure(json, "rate", view->rate);
    json_figure(json, "mean_latency_seconds", view->mean_latency);
    json_figure(json, "p99_latency_seconds", view->p99_latency);
    json_text(json, "copies", view->copies);
    put_release(json, &view->release);
    json_number(json, "weight", (double)view->config->weight / WEIGHT_ONE);
    ARRAY_EACH (metric, member_metrics, member_metric_count) {
        if (member_value(view, metric) >= 0)
            json_number(json, metric->status_name, member_value(view, metric));
        else
            json_text(json, metric->status_name, NULL);
    }
    json_number(json, "latency_seconds", (double)view->latency.microseconds / 1e6);
    json_open(json, "latency_buckets", '[');
    for (size_t bucket = 0; bucket <= LATENCY_BOUND_COUNT; bucket++)
        json_count(json, NULL, view->latency.buckets[bucket]);
    json_close(json, ']');
    json_close(json, '}');
}

static void put_pool(struct json *json, const struct admin *admin, const struct pool_config *pool,
                     const struct member_view *views)
{
    json_open(json, NULL, '{');
    json_text(json, "name", pool->name);
    json_text(json, "placement", schemes[pool->scheme].name);
    json_text(json, "hash", hash_functions[pool->hash].name);
    json_count(json, "replicas", pool->replicas);
    json_count(json, "fingerprint", pool->fingerprint);
    json_open(json, "prefixes", '[');
    for (size_t index = 0; index < pool->prefixes.count; index++)
        json_text(json, NULL, pool->prefixes.items[index]);
    json_close(json, ']');
    json_open(json, "servers", '[');
    for (size_t index = 0; index < pool->servers.count; index++)
        put_member(json, admin, &views[index]);
    json_close(json, ']');
    json_open(json, "ring", '[');
    for (uint32_t part = 0; part < RING_PARTS && pool->placement != NULL; part++)
        json_count(json, NULL, placement_owner_of_part(pool->placement, part, RING_PARTS));
    json_close(json, ']');
    json_close(json, '}');
}

static void put_sources(struct json *json, const struct mover *mover)
{
    json_open(json, "migration_sources", '[');
    for (size_t index = 0; mover != NULL && index < mover->source_count; index++) {
        const struct topology_server *entry = mover->sources[index].entry;
        enum source_state state = mover->sources[index].state;
        if (mover->sources[index].only_gains)
            continue;
        json_open(json, NULL, '{');
        json_text(json, "address", entry->server->address.text);
        json_text(json, "state", source_state_name(state));
        json_flag(json, "removed", !entry->is_current);
        json_close(json, '}');
    }
    json_close(json, ']');
}

/* A removed server is listed once it is drained or the migration is over, until it is put back. */
static void put_removable(struct json *json, const struct admin *admin, const char *name,
                          uint64_t since)
{
    json_open(json, name, '[');
    LIST_EACH (node, &admin->recovery->monitors) {
        const struct monitor *monitor = monitor_at(node);
        if (((monitor->phase == PHASE_RETIRED && monitor->retired_at > since) ||
             migration_has_drained(admin->migration, monitor->server)) &&
            !topology_uses_process(admin->cluster->topology, monitor->server))
            json_text(json, NULL, monitor->server->address.text);
    }
    json_close(json, ']');
}

void status_put_ring(struct json *json, const char *name, struct ring ring)
{
    if (ring.config == NULL) {
        json_text(json, name, NULL);
        return;
    }
    json_open(json, name, '{');
    json_count(json, "id", ring.pool->ring_id);
    json_open(json, "servers", '[');
    ARRAY_EACH (server, ring.pool->servers.items, ring.pool->servers.count)
        json_text(json, NULL, server->address.text);
    json_close(json, ']');
    json_close(json, '}');
}

static void put_pending(struct json *json, const struct fleet *fleet)
{
    const char *objector = fleet->votes.objector;
    struct hold_text hold = shrinking_describe(&fleet->steering->shrinking, fleet);
    if (votes_pending(fleet) == 0) {
        json_text(json, "pending", NULL);
        return;
    }
    json_open(json, "pending", '{');
    json_count(json, "id", votes_pending(fleet));
    json_text(json, "proposed_by", fleet->record.proposal.proxy);
    json_text_if_any(json, "held_up_by", objector);
    json_flag(json, "held_up_here", votes_hold_up(fleet));
    json_text_if_any(json, "hold", hold.text);
    json_close(json, '}');
}

static void put_quarantine(struct json *json, const struct contact *contact)
{
    struct quarantine_report report;
    if (!quarantines_report(contact, &report)) {
        json_text(json, "quarantine", NULL);
        return;
    }
    json_open(json, "quarantine", '{');
    json_number(json, "share", report.share);
    json_text(json, "cause", report.cause);
    json_text(json, "waits_for", report.waits_for);
    json_close(json, '}');
}

static void put_owed(struct json *json, const struct fleet *fleet)
{
    json_open(json, "owed", '[');
    CONTACTS_EACH (contact, fleet) {
        struct debt debt = contact_debt(contact);
        if (!debt_is_owed(debt) || contact->membership == MEMBER_OF_VOTE)
            continue;
        json_open(json, NULL, '{');
        json_text(json, "address", contact->server->address.text);
        json_flag(json, "hints", debt.counts[DEBT_OPENED] > debt.counts[DEBT_CLOSED]);
        json_flag(json, "flush", debt.counts[DEBT_FLUSH_OWED] > debt.counts[DEBT_FLUSH_DONE]);
        put_quarantine(json, contact);
        json_close(json, '}');
    }
    json_close(json, ']');
}

static void put_fleet(struct json *json, const struct fleet *fleet)
{
    json_open(json, NULL, '{');
    json_text(json, "name", fleet_name(fleet));
    json_text(json, "pool", fleet->vote.pool->name);
    json_text(json, "proxy", fleet->proxy_name);
    json_text(json, "step", steps_name(fleet));
    json_flag(json, "usable", !fleet->is_blind);
    status_put_ring(json, "ring", fleet->rings[RING_CURRENT]);
    status_put_ring(json, "announced", fleet->rings[RING_ANNOUNCED]);
    status_put_ring(json, "vote", fleet->vote);
    put_pending(json, fleet);
    json_count(json, "paused_seconds", pause_seconds_left(fleet));
    put_owed(json, fleet);
    json_close(json, '}');
}

static void put_hot_keys(struct json *json, struct cluster *cluster)
{
    struct hot_list list;
    hot_keys_merge(&list, cluster->hot_reports, cluster->worker_count);
    json_open(json, "hotkeys", '[');
    ARRAY_EACH (key, list.keys, MIN(list.count, HOT_KEYS_SHOWN)) {
        json_open(json, NULL, '{');
        json_text(json, "key", hot_key_display(hot_key_bytes(key)).text);
        json_number(json, "rate", key->rate);
        json_text(json, "server", holders_primary_name(cluster->topology, hot_key_bytes(key)));
        json_close(json, '}');
    }
    json_close(json, ']');
}

static void put_servers(struct json *json, const struct admin *admin)
{
    const struct config *config = cluster_config(admin->cluster);
    size_t count;
    struct member_view *views = members_view(admin, &count);
    json_open(json, "pools", '[');
    for (size_t pool = 0, first = 0; pool < config->pool_count;
         first += config->pools[pool++].servers.count)
        put_pool(json, admin, &config->pools[pool], views + first);
    json_close(json, ']');
    free(views);
    views = members_view_others(admin, &count);
    json_open(json, "other_servers", '[');
    ARRAY_EACH (view, views, count)
        put_member(json, admin, view);
    json_close(json, ']');
    free(views);
}

void status_write_with(FILE *out, const struct admin *admin, const struct assessment *verdict)
{
    struct cluster *cluster = admin->cluster;
    const struct config *config = cluster_config(cluster);
    struct json json = {out};
    json_open(&json, NULL, '{');
    json_text(&json, "health", health_name(verdict->health));
    json_text(&json, "verdict", verdict->line);
    json_flag(&json, "settled", verdict->is_settled);
    put_time(&json, "time", time(NULL));
    json_text(&json, "version", MCRING_VERSION);
    json_text_if_any(&json, "commit", version_commit);
    json_text(&json, "host", admin->fleets->host);
    json_flag(&json, "ready", cluster_is_ready(cluster));
    ARRAY_EACH (metric, metrics, metric_count)
        json_count(&json, metric->stats_name,
                   metric_read(metric, cluster, cluster->topology, NULL));
    json_text(&json, "zone", zone_name(&config->proxy.zone));
    put_zones(&json, cluster);
    put_discoveries(&json, admin->recovery->discoveries);
    put_sources(&json, admin->migration->mover);
    put_removable(&json, admin, "safe_to_switch_off", 0);
    put_removable(&json, admin, "removed_by_latest_change",
                  cluster->topology->others.announced.config != NULL ? UINT64_MAX
                                                                     : admin->migration->started);
    json_open(&json, "fleets", '[');
    LIST_EACH (node, &admin->fleets->list)
        put_fleet(&json, fleet_at(node));
    json_close(&json, ']');
    comparisons_put_json(&json, cluster);
    put_hot_keys(&json, cluster);
    json_open(&json, "latency_bounds", '[');
    for (size_t bucket = 0; bucket < LATENCY_BOUND_COUNT; bucket++)
        json_number(&json, NULL, latency_bounds[bucket] / 1e6);
    json_close(&json, ']');
    activity_write(&json, admin);
    put_servers(&json, admin);
    fputs("}\n", out);
}

int status_write(FILE *out, const struct admin *admin)
{
    struct assessment verdict = verdict_reach(admin);
    status_write_with(out, admin, &verdict);
    return 200;
}
