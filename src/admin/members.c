#include "admin/members.h"

#include <ctype.h>

#include "base/memory.h"
#include "fleet/quarantines.h"

#define FIELD(name) offsetof(struct member_view, name)

const struct member_metric member_metrics[] = {
    {"up", "server_up", "1 if the server takes requests.", FIELD(up)},
    {"share", "server_ring_share_ratio", "The fraction of its pool's keys that the server owns.",
     FIELD(share)},
    {"fair_share", "server_weight_ratio", "The server's fraction of its pool's weight.",
     FIELD(fair_share)},
    {"requests", "server_requests_total",
     "Keys that the server answered for, locks and copies included.", FIELD(requests)},
    {"items", "server_items", "Items that the server held when last asked.", FIELD(items)},
    {"hints", "server_hints_pending", "Keys to delete from the server before it serves again.",
     FIELD(hints)},
    {"ejections", "server_ejections_total", "Times that the server was marked down.",
     FIELD(ejections)},
    {"quarantine_share", "server_quarantine_share_ratio",
     "The fraction of the server's keys that are in quarantine.", FIELD(quarantine_share)},
    {"purges", "server_purges_total",
     "Times that this proxy emptied the server, since all its keys were in doubt.", FIELD(purges)},
    {"copies_complete", "server_copies_complete",
     "1 if the server is a replica that needs no refill.", FIELD(filled)},
};

const size_t member_metric_count = COUNT_OF(member_metrics);

const struct member_metric zone_metrics[] = {
    {"sent_bytes", "zone_sent_bytes_total", "Bytes sent to the zone's servers, before TLS.",
     offsetof(struct zone_traffic, sent)},
    {"received_bytes", "zone_received_bytes_total",
     "Bytes received from the zone's servers, after TLS.", offsetof(struct zone_traffic, received)},
};

const size_t zone_metric_count = COUNT_OF(zone_metrics);

static void fill_health(struct member_view *view, const struct monitor *monitor)
{
    uint64_t since = MAX(monitor->changed_at, monitor->watched_at);
    view->since = time(NULL) - (int64_t)((clock_milliseconds() - since) / SECOND_MS);
    memcpy(view->reason, monitor->cause, sizeof view->reason);
    /* The system's messages start with a capital, and the proxy's own do not. */
    if (islower((unsigned char)view->reason[1]))
        view->reason[0] = (char)tolower((unsigned char)view->reason[0]);
}

static void fill_traffic(struct member_view *view, const struct cluster *cluster)
{
    const struct latency_sample *earlier = &view->server->samples[0];
    history_total_of(cluster, view->server, &view->latency);
    struct histogram recent = view->latency;
    histogram_subtract(&recent, &earlier->total);
    double count = (double)histogram_count(&recent);
    view->requests = (double)histogram_count(&view->latency);
    view->rate = count * SECOND_MS / (double)MAX(clock_milliseconds() - earlier->taken_at, 1);
    view->mean_latency = count > 0 ? (double)recent.microseconds / count / 1e6 : -1;
    view->p99_latency = histogram_p99(&recent);
}

static double quarantine_share_of(const struct admin *admin, const struct server *server)
{
    double share = 0;
    LIST_EACH (node, &admin->fleets->list) {
        const struct contact *contact = fleet_contact(fleet_at(node), server->shared_id);
        struct quarantine_report report;
        if (contact != NULL && quarantines_report(contact, &report))
            share = MAX(share, report.share);
    }
    return share;
}

/* A fleet's hints are on the servers, where all proxies add to them, so none knows their number. */
static bool has_journals(const struct admin *admin, const struct server *server)
{
    LIST_EACH (node, &admin->fleets->list) {
        const struct contact *contact = fleet_contact(fleet_at(node), server->shared_id);
        if (contact != NULL &&
            contact_debt(contact).counts[DEBT_OPENED] > contact_debt(contact).replayed)
            return true;
    }
    return false;
}

static void fill(struct member_view *view, const struct admin *admin,
                 const struct topology_server *entry)
{
    struct server *server = entry->server;
    view->server = server;
    view->state = server->state;
    view->endpoint = server_endpoint(server);
    view->release = server_release_of(server);
    view->quarantine_share = quarantine_share_of(admin, server);
    view->purges = (double)server->purges;
    view->up = server_state_takes_requests(view->state);
    view->items = view->up != 0 ? (double)server->items : -1;
    view->hints = has_journals(admin, server) ? -1 : (double)hints_count(&server->hints);
    view->copies = topology_copies_of(entry);
    view->filled = view->copies == NULL ? -1 : strcmp(view->copies, "complete") == 0;
    view->ejections = (double)server->ejections;
    fill_health(view, monitor_find(admin->recovery, server->id));
    fill_traffic(view, admin->cluster);
}

struct member_view *members_view(const struct admin *admin, size_t *count)
{
    const struct topology *topology = admin->cluster->topology;
    const struct config *config = topology->current.config;
    size_t total = 0;
    ARRAY_EACH (pool, config->pools, config->pool_count)
        total += pool->servers.count;
    struct member_view *views = memory_zeroed(total, sizeof *views);
    *count = 0;
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        for (size_t member = 0; member < pool->servers.count; member++) {
            struct member_view *view = &views[(*count)++];
            *view = (struct member_view){pool, &pool->servers.items[member]};
            view->share = placement_share(pool->placement, member);
            view->fair_share = placement_fair_share(pool->placement, member);
            fill(view, admin,
                 &topology->servers[topology->current.members[pool - config->pools][member]]);
        }
    }
    return views;
}

static const char *role_of(const struct admin *admin, const struct topology_server *entry)
{
    const struct config *announced = admin->cluster->topology->others.announced.config;
    for (size_t pool = 0; announced != NULL && pool < announced->pool_count; pool++) {
        if (config_find_server(&announced->pools[pool].servers, &entry->server->address) != NULL)
            return "joining";
    }
    return migration_has_drained(admin->migration, entry->server) ? "drained" : "draining";
}

struct member_view *members_view_others(const struct admin *admin, size_t *count)
{
    const struct topology *topology = admin->cluster->topology;
    struct member_view *views = memory_zeroed(topology->server_count, sizeof *views);
    *count = 0;
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        if (entry->is_current)
            continue;
        struct member_view *view = &views[(*count)++];
        *view = (struct member_view){
            entry->pool, config_find_server(&entry->pool->servers, &entry->server->address),
            .role = role_of(admin, entry), .share = -1, .fair_share = -1};
        fill(view, admin, entry);
    }
    return views;
}
