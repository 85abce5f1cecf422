#include "recovery/recovery.h"

#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "config/discovery.h"
#include "net/socket.h"
#include "recovery/fence.h"
#include "recovery/location.h"
#include "recovery/purge.h"
#include "recovery/refresh.h"
#include "recovery/rejoin.h"
#include "recovery/round.h"

/* Removed servers are remembered, so that their hints still apply if they are put back. */
#define MOST_RETIRED 256

/* One monitor */

static void on_delay(struct timer *timer)
{
    monitor_wake(CONTAINER_OF(timer, struct monitor, delay));
}

static void on_flush_due(struct timer *timer)
{
    struct monitor *monitor = CONTAINER_OF(timer, struct monitor, delayed_flush);
    hints_add_flush(&monitor->server->hints, 0);
    monitor_check(monitor);
}

#define MOST_VAIN_HOLDS 6
#define PAUSE_MS 100

/* Each step of a probe has its own timeout, but a name may have many addresses that are dead. */
static bool is_probe_pending(const struct monitor *monitor)
{
    return monitor->phase == PHASE_PROBING &&
           (monitor->connection.stream.bytes_read > 0 || monitor->next_endpoint == 1);
}

static void on_hold_deadline(struct timer *timer)
{
    struct monitor *monitor = CONTAINER_OF(timer, struct monitor, hold_deadline);
    enum clearance clearance = monitor_clearance(monitor);
    /* A server is not to blame for the time in which this proxy was paused. */
    if (clock_milliseconds() >= monitor->hold_ends_at + PAUSE_MS || is_probe_pending(monitor)) {
        monitor_prolong_hold(monitor, monitor->timeout);
        return;
    }
    if (monitor->phase == PHASE_REPAIRING && monitor->round.outstanding > 0)
        monitor->vain_holds = MIN(monitor->vain_holds + 1, MOST_VAIN_HOLDS);
    if (server_endpoint(monitor->server).length == 0)
        monitor_eject(monitor, "its name has not resolved yet");
    else if (clearance == CLEARANCE_NEVER)
        monitor_eject(monitor,
                      "this proxy's list lacks it, and the fleet's record was not found there");
    else if (clearance != CLEARANCE_GRANTED && monitor->phase == PHASE_REPAIRING)
        monitor_await_fleet(monitor);
    else
        monitor_eject(monitor, "timed out");
}

static void follow_discovery(struct monitor *monitor)
{
    location_give(monitor,
                  discovery_find_server(monitor->recovery->discoveries, &monitor->server->address));
}

static struct monitor *find_or_create(struct recovery *recovery, const struct address *address)
{
    LIST_EACH (node, &recovery->monitors) {
        if (address_equal(&monitor_at(node)->server->address, address))
            return monitor_at(node);
    }
    struct monitor *monitor = memory_zeroed(1, sizeof *monitor);
    monitor->recovery = recovery;
    monitor->server =
        server_create(address, ++recovery->last_server_id, &recovery->cluster->hint_budget,
                      recovery->cluster->worker_count);
    monitor->advance.run = rejoin_advance;
    timer_init(&monitor->delay, recovery->loop, on_delay);
    timer_init(&monitor->hold_deadline, recovery->loop, on_hold_deadline);
    timer_init(&monitor->delayed_flush, recovery->loop, on_flush_due);
    timer_init(&monitor->refresh, recovery->loop, refresh_on_timer);
    connection_init(&monitor->connection, recovery->loop, monitor->server, round_on_failure);
    monitor->connection.carries_batches = true;
    list_init(&monitor->fences);
    dns_cache_init(&monitor->dns, &monitor->server->address, location_on_resolved);
    if (monitor->dns.count > 0)
        server_set_endpoint(monitor->server, &monitor->dns.endpoints[0]);
    list_append(&recovery->monitors, &monitor->node);
    follow_discovery(monitor);
    return monitor;
}

/* No message may come from it or go to it. */
static void destroy(struct monitor *monitor)
{
    connection_abandon(&monitor->connection, NULL);
    purge_cancel(monitor->purge);
    fences_abort(&monitor->fences);
    timer_stop(&monitor->delayed_flush);
    task_cancel(&monitor->advance);
    list_remove(&monitor->node);
    free(monitor->repair.batch.records);
    dns_cache_destroy(&monitor->dns);
    server_release(monitor->server);
    free(monitor);
}

static bool has_hints(struct monitor *monitor)
{
    return !hints_are_empty(&monitor->server->hints) ||
           !hint_batch_is_empty(&monitor->repair.batch);
}

static void follow_pool(struct monitor *monitor, const struct pool_config *pool)
{
    if (monitor->phase == PHASE_RETIRED || monitor->refresh_interval != pool->refresh_interval)
        timer_start(&monitor->refresh, 0);
    monitor->refresh_interval = pool->refresh_interval;
    monitor->timeout = pool->timeout;
    monitor->failure_limit = pool->failure_limit;
    monitor->has_alternatives = (pool->failover || pool->replicas > 1) && pool->servers.count > 1;
    monitor->probe_interval = pool->probe_interval;
    monitor->longest_failover_ttl = MAX(monitor->longest_failover_ttl, pool->failover_ttl);
    connection_configure(&monitor->connection, pool->timeout, 1, KIB);
    if (monitor->phase != PHASE_RETIRED)
        return;

    monitor->watched_at = clock_milliseconds();
    int64_t flush_delay = monitor->recovery->cluster->flush_due - time(NULL);
    if (flush_delay > 0)
        timer_start(&monitor->delayed_flush, (uint64_t)(flush_delay - 1) * SECOND_MS);
    monitor->round.lost = monitor->round.is_silent = false;
    monitor_enter(monitor, PHASE_SERVING);
    struct endpoint endpoint = server_endpoint(monitor->server);
    if (monitor->server->state != SERVER_UP || has_hints(monitor) ||
        !dns_cache_has(&monitor->dns, &endpoint))
        monitor_check(monitor);
}

/* A server that is being drained gets renewed files too, unless the pool's settings differ. */
static void set_access(struct server *server, const struct server_config *listed,
                       const struct pool_config *pool, const struct config *current)
{
    const struct pool_config *now = config_find_pool(current, pool->name);
    bool is_alike = now != NULL && access_is_alike(pool, now);
    if (now != NULL && now->tls && !pool->tls)
        log_limited(
            LOG_WARNING,
            "server %s was removed before pool %s had tls = on, so it is drained without TLS",
            server->address.text, pool->name);
    server_set_access(server, is_alike ? now->access : pool->access, access_name_of(pool, listed));
}

static bool is_listed(const struct config *config, const struct address *address)
{
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        const struct server_config *server = config_find_server(&pool->servers, address);
        if (server != NULL && server->found_by == NULL)
            return true;
    }
    return false;
}

void recovery_follow_discoveries(struct recovery *recovery, const struct config *config)
{
    LIST_EACH (node, &recovery->monitors) {
        struct monitor *monitor = monitor_at(node);
        follow_discovery(monitor);
        if (monitor->location.has_vanished &&
            (monitor->phase == PHASE_RETIRED || is_listed(config, &monitor->server->address)))
            monitor->location.has_vanished = false;
    }
}

/* Topologies */

struct monitor *recovery_watch(struct recovery *recovery, const struct server_config *server,
                               const struct pool_config *pool, const struct config *current)
{
    uint64_t version = recovery->cluster->version + 1;
    struct monitor *monitor = find_or_create(recovery, &server->address);
    if (monitor->listed_in != version) {
        monitor->listed_in = version;
        monitor->server->zone = zone_traffic_find(&recovery->cluster->zones, &server->zone);
        set_access(monitor->server, server, pool, current);
        follow_pool(monitor, pool);
        hints_set_expendable(&monitor->server->hints, pool->is_only_mirror);
    }
    return monitor;
}

static void enlist(struct recovery *recovery, const struct config *config,
                   const struct config *current)
{
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        ARRAY_EACH (server, pool->servers.items, pool->servers.count)
            recovery_watch(recovery, server, pool, current)->routed_in =
                recovery->cluster->version + 1;
    }
}

void recovery_enlist(struct recovery *recovery, const struct config *config,
                     const struct other_layouts *others)
{
    enlist(recovery, config, config);
    ARRAY_EACH (former, others->formers, others->former_count)
        enlist(recovery, former->config, config);
    if (others->announced.config != NULL)
        enlist(recovery, others->announced.config, config);
}

static void retire_unlisted(struct recovery *recovery, uint64_t version)
{
    size_t retired = 0;
    LIST_EACH (node, &recovery->monitors) {
        retired += monitor_at(node)->listed_in != version;
        if (monitor_at(node)->listed_in != version && monitor_at(node)->phase != PHASE_RETIRED) {
            monitor_at(node)->retired_at = clock_milliseconds();
            monitor_enter(monitor_at(node), PHASE_RETIRED);
        }
    }
    LIST_EACH (node, &recovery->monitors) {
        struct monitor *monitor = monitor_at(node);
        if (retired > MOST_RETIRED && monitor->listed_in != version &&
            monitor->round.outstanding == 0 && connection_is_idle(&monitor->connection)) {
            destroy(monitor);
            retired--;
        }
    }
}

void recovery_publish(struct recovery *recovery, struct config *config,
                      const struct other_layouts *others)
{
    struct cluster *cluster = recovery->cluster;
    size_t count = 0;
    LIST_EACH (node, &recovery->monitors)
        count++;
    struct server **servers = memory_zeroed(count, sizeof(struct server *));
    count = 0;
    LIST_EACH (node, &recovery->monitors) {
        if (monitor_at(node)->routed_in > cluster->version)
            servers[count++] = monitor_at(node)->server;
    }
    cluster_publish(cluster, topology_create(cluster->topology, config, others, servers, count));
    free(servers);
    retire_unlisted(recovery, cluster->version);
    loop_defer(recovery->loop, recovery->notify_workers);
}

/* Failures */

struct posted_failure {
    struct recovery *recovery;
    struct failure_report report;
};

static void receive_failure(void *payload)
{
    struct recovery *recovery = ((struct posted_failure *)payload)->recovery;
    struct failure_report *report = &((struct posted_failure *)payload)->report;
    struct monitor *monitor = monitor_find(recovery, report->server->id);
    if (monitor != NULL && report->descriptor >= 0)
        fence_raise(&monitor->fences, recovery->loop, report->server, report->descriptor);
    else if (report->descriptor >= 0)
        socket_abort(report->descriptor);
    if (monitor != NULL)
        monitor_eject(monitor, report->cause.text);
    report->server->fences--;
    server_release(report->server);
}

static void report_failure(void *recovery, const struct failure_report *report)
{
    struct posted_failure posted = {recovery, *report};
    loop_post(posted.recovery->loop, receive_failure, &posted, sizeof posted);
}

/* Starting and stopping */

void recovery_init(struct recovery *recovery)
{
    list_init(&recovery->monitors);
    recovery->cluster->report_failure = report_failure;
    recovery->cluster->failure_context = recovery;
}

void recovery_last_chance(struct recovery *recovery)
{
    LIST_EACH (node, &recovery->monitors) {
        struct monitor *monitor = monitor_at(node);
        monitor->is_last_chance = has_hints(monitor);
        timer_stop(&monitor->refresh);
        timer_stop(&monitor->delay);
        if (monitor->is_last_chance)
            monitor_wake(monitor);
    }
}

bool recovery_has_work_left(const struct recovery *recovery)
{
    LIST_EACH (node, &recovery->monitors) {
        if (monitor_at(node)->is_last_chance && monitor_at(node)->phase > PHASE_SERVING)
            return true;
    }
    return false;
}

void recovery_destroy(struct recovery *recovery)
{
    LIST_EACH (node, &recovery->monitors) {
        monitor_enter(monitor_at(node), PHASE_RETIRED);
        connection_close(&monitor_at(node)->connection, OUTCOME_NO_SERVER);
    }
    LIST_EACH (node, &recovery->monitors)
        destroy(monitor_at(node));
}
