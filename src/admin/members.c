#include "admin/members.h"

#include "base/memory.h"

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

static void fill(struct member_view *view, struct cluster *cluster, size_t pool, size_t member)
{
    const struct topology *topology = cluster->topology;
    const struct topology_server *entry =
        &topology->servers[topology->current.members[pool][member]];
    struct server *server = entry->server;
    view->pool = &topology->current.config->pools[pool];
    view->config = &view->pool->servers.items[member];
    view->state = server->state;
    view->endpoint = server_endpoint(server);
    view->release = server_release_of(server);
    for (size_t worker = 0; worker < cluster->worker_count; worker++)
        histogram_merge(&view->latency, &server->latencies[worker]);
    view->up = server_state_takes_requests(view->state);
    view->share = placement_share(view->pool->placement, member);
    view->fair_share = placement_fair_share(view->pool->placement, member);
    view->requests = (double)histogram_count(&view->latency);
    view->items = view->up != 0 ? (double)server->items : -1;
    view->hints = (double)hints_count(&server->hints);
    view->copies = topology_copies_of(entry);
    view->filled = view->copies == NULL ? -1 : strcmp(view->copies, "complete") == 0;
    view->ejections = (double)server->ejections;
}

struct member_view *members_view(struct cluster *cluster, size_t *count)
{
    const struct config *config = cluster_config(cluster);
    size_t total = 0;
    for (size_t pool = 0; pool < config->pool_count; pool++)
        total += config->pools[pool].servers.count;
    struct member_view *views = memory_zeroed(total, sizeof *views);
    *count = 0;
    for (size_t pool = 0; pool < config->pool_count; pool++) {
        for (size_t member = 0; member < config->pools[pool].servers.count; member++)
            fill(&views[(*count)++], cluster, pool, member);
    }
    return views;
}
