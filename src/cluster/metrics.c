#include "cluster/metrics.h"

#include "base/clock.h"

#define READER(function, expression)                                                   \
    static uint64_t function(struct cluster *cluster, const struct topology *topology, \
                             const struct scope *scope)                                \
    {                                                                                  \
        return (uint64_t)(expression);                                                 \
    }

READER(uptime, (clock_milliseconds() - cluster->started) / SECOND_MS)
READER(threads, cluster->worker_count)
READER(clients, scope != NULL ? scope->clients : cluster->clients)
READER(migrating, topology->others.former_count > 0)
READER(announced, topology->others.announced.config != NULL)
READER(servers_to_move, cluster->servers_to_move)
READER(keys_to_move, cluster->move_progress.keys)
READER(bytes_to_move, cluster->move_progress.bytes)
READER(has_all_copies, topology_has_all_copies(topology))
READER(keys_to_refill, cluster->refill_progress.keys)
READER(changes_pending, cluster->fleets.changes_pending)
READER(changes_held_up, cluster->fleets.changes_held_up)
READER(changes_too_small, cluster->fleets.changes_too_small)
READER(moves_paused, cluster->fleets.moves_paused)
READER(servers_owed, cluster->fleets.servers_owed)
READER(servers_in_quarantine, cluster->fleets.servers_in_quarantine)
READER(records_unusable, cluster->fleets.records_unusable)
READER(overflows, hint_budget_overflows(&cluster->hint_budget))
READER(buffer_bytes, cluster->buffer_bytes > 0 ? cluster->buffer_bytes : 0)
READER(buffer_limit, topology->current.config->proxy.max_buffer_memory)
READER(ring_version, topology->ring_version)
READER(last_reload_succeeded, !cluster->last_reload_failed)

static uint64_t count_servers(const struct topology *topology, const struct scope *scope,
                              bool only_up)
{
    uint64_t count = 0;
    ARRAY_EACH (entry, topology->servers, topology->server_count)
        count += entry->is_current &&
                 (scope == NULL || topology_server_is_in_scope(entry, scope->id)) &&
                 (!only_up || entry->server->state == SERVER_UP);
    return count;
}

READER(servers, count_servers(topology, scope, false))
READER(servers_up, count_servers(topology, scope, true))

static uint64_t hints_pending(struct cluster *cluster, const struct topology *topology,
                              const struct scope *scope)
{
    uint64_t count = 0;
    ARRAY_EACH (entry, topology->servers, topology->server_count)
        count += hints_count(&entry->server->hints);
    return count;
}

static uint64_t hot_cache_bytes(struct cluster *cluster, const struct topology *topology,
                                const struct scope *scope)
{
    uint64_t bytes = 0;
    for (size_t index = 0; index < cluster->worker_count; index++)
        bytes += cluster->counters[index]->hot_cache_bytes;
    return bytes;
}

/* Workers mostly find the same keys hot. */
static uint64_t hot_keys(struct cluster *cluster, const struct topology *topology,
                         const struct scope *scope)
{
    uint64_t most = 0;
    for (size_t index = 0; index < cluster->worker_count; index++) {
        uint64_t count = cluster->hot_reports[index].hot_count;
        most = MAX(count, most);
    }
    return most;
}

static uint64_t hottest_rate(struct cluster *cluster, const struct topology *topology,
                             const struct scope *scope)
{
    struct hot_list list;
    hot_keys_merge(&list, cluster->hot_reports, cluster->worker_count);
    return list.count > 0 ? (uint64_t)list.keys[0].rate : 0;
}

#define X(identifier, ...) {__VA_ARGS__},
const struct metric metrics[] = {
    // clang-format off
    COUNTERS(X)
    // clang-format on
    {"uptime", "uptime_seconds", NULL, "Time since the process started.", uptime},
    {"threads", "threads", NULL, "Worker threads.", threads},
    {"curr_connections", "clients", NULL, "Connected clients.", clients},
    {"servers", .read = servers},
    {"servers_up", .read = servers_up},
    {"hints_pending", .read = hints_pending},
    {"hint_overflows", "hint_overflows_total", NULL, "Times that max_hints was reached.",
     overflows},
    {"buffer_bytes", "buffer_bytes", NULL, "Memory that holds requests and replies.", buffer_bytes},
    {"buffer_limit_bytes", "buffer_limit_bytes", NULL, "The setting max_buffer_memory.",
     buffer_limit},
    {"hot_keys", "hot_keys", NULL, "Keys at or above hot_key_rate, on the worker that has most.",
     hot_keys},
    {"hottest_key_rate", "hottest_key_requests_per_second", NULL,
     "The rate of the most requested key.", hottest_rate},
    {"hot_cache_bytes", "hot_cache_bytes", NULL, "Memory that the hot cache holds.",
     hot_cache_bytes},
    {"ring_version", "ring_version", NULL, "Starts at 1 and rises whenever a change moves keys.",
     ring_version},
    {"migration_active", "migration_active", NULL, "1 while keys may be on a previous owner.",
     migrating},
    {"migration_announced", "migration_announced", NULL,
     "1 while a ring change is announced, by state marks or by a fleet.", announced},
    {"migration_servers_remaining", "migration_servers_remaining", NULL,
     "Previous owners not yet found clean.", servers_to_move},
    {"migration_keys_remaining", "migration_keys_remaining", NULL,
     "Keys left on the server that this proxy is working on.", keys_to_move},
    {"migration_bytes_remaining", "migration_bytes_remaining", NULL, "The size of those items.",
     bytes_to_move},
    {"replicas_complete", "replicas_complete", NULL,
     "1 while every replica is up and refilled, so that a server may be restarted.",
     has_all_copies},
    {"refill_keys_remaining", "refill_keys_remaining", NULL,
     "Keys left to check on the server that this proxy is refilling from.", keys_to_refill},
    {"fleet_changes_pending", "fleet_changes_pending", NULL,
     "Fleets in which some proxy asks for another ring.", changes_pending},
    {"fleet_changes_held_up", "fleet_changes_held_up", NULL,
     "Those of them in which another proxy objects.", changes_held_up},
    {"fleet_changes_too_small", "fleet_changes_too_small", NULL,
     "Those that are held, as their servers could keep less than half of the bytes in use.",
     changes_too_small},
    {"fleet_moves_paused", "fleet_moves_paused", NULL,
     "Fleets in which an operator has paused the background moves.", moves_paused},
    {"fleet_servers_owed", "fleet_servers_owed", NULL,
     "Servers that a fleet owes hints or a flush.", servers_owed},
    {"fleet_servers_in_quarantine", "fleet_servers_in_quarantine", NULL,
     "Servers with keys that lost hints could have named, and that are not deleted yet.",
     servers_in_quarantine},
    {"fleet_records_unusable", "fleet_records_unusable", NULL,
     "Fleets whose record this proxy cannot read or follow, so that it serves misses.",
     records_unusable},
    {"last_reload_successful", "last_reload_successful", NULL,
     "0 while the configuration file on disk has failed to load.", last_reload_succeeded},
};
#undef X

const size_t metric_count = COUNT_OF(metrics);

uint64_t metric_read(const struct metric *metric, struct cluster *cluster,
                     const struct topology *topology, const struct scope *scope)
{
    return metric->read != NULL
               ? metric->read(cluster, topology, scope)
               : cluster_total_for(cluster, scope, (enum counter)(metric - metrics));
}
