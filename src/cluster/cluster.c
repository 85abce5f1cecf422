#include "cluster/cluster.h"

#include <stdlib.h>

#include "base/cpus.h"
#include "base/log.h"
#include "base/memory.h"
#include "cluster/monitor.h"
#include "net/socket.h"
#include "proxy/worker.h"

/* Removed servers are remembered, so that their hints still apply if they are put back. */
#define MOST_RETIRED 256

struct failure_letter {
    struct cluster *cluster;
    struct failure_report report;
};

static struct monitor *monitor_at(struct list *node)
{
    return CONTAINER_OF(node, struct monitor, node);
}

struct monitor *cluster_find(const struct cluster *cluster, uint32_t server_id)
{
    LIST_EACH (node, &cluster->monitors) {
        if (monitor_at(node)->server->id == server_id)
            return monitor_at(node);
    }
    return NULL;
}

static void receive_failure(void *contents)
{
    struct failure_letter *letter = contents;
    struct failure_report *report = &letter->report;
    struct monitor *monitor = cluster_find(letter->cluster, report->server->id);
    if (monitor != NULL && report->descriptor >= 0)
        fence_raise(&monitor->fences, &letter->cluster->loop, report->server, report->descriptor);
    else if (report->descriptor >= 0)
        socket_abort(report->descriptor);
    if (monitor != NULL)
        monitor_eject(monitor, report->cause.text);
    report->server->fences--;
    server_release(report->server);
}

static void report_failure(struct commons *commons, const struct failure_report *report)
{
    struct failure_letter letter = {CONTAINER_OF(commons, struct cluster, commons), *report};
    loop_post(&letter.cluster->loop, receive_failure, &letter, sizeof letter);
}

static void notify_workers(struct task *task)
{
    struct cluster *cluster = CONTAINER_OF(task, struct cluster, notify);
    for (size_t index = 0; index < cluster->running_workers; index++)
        worker_notify(cluster->workers[index]);
}

static struct monitor *find_or_create(struct cluster *cluster, const struct address *address)
{
    LIST_EACH (node, &cluster->monitors) {
        if (address_equal(&monitor_at(node)->server->address, address))
            return monitor_at(node);
    }
    struct monitor *monitor = monitor_create(cluster, address, ++cluster->last_server_id);
    list_append(&cluster->monitors, &monitor->node);
    return monitor;
}

/* A server that is being drained gets renewed files too, unless the pool's settings have changed.
 */
static void secure(struct server *server, const struct server_config *listed,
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

/* Stamps the monitor of each listed server with `version`, and returns how many there are. */
static size_t enlist(struct cluster *cluster, const struct config *config,
                     const struct config *current, uint64_t version)
{
    size_t count = 0;
    for (size_t index = 0; index < config->pool_count; index++) {
        const struct pool_config *pool = &config->pools[index];
        for (size_t member = 0; member < pool->servers.count; member++) {
            struct monitor *monitor = find_or_create(cluster, &pool->servers.items[member].address);
            if (monitor->listed_in != version) {
                monitor->listed_in = version;
                secure(monitor->server, &pool->servers.items[member], pool, current);
                monitor_enlist(monitor, pool);
                count++;
            }
        }
    }
    return count;
}

static void retire_unlisted(struct cluster *cluster, uint64_t version)
{
    size_t retired = 0;
    LIST_EACH (node, &cluster->monitors) {
        if (monitor_at(node)->listed_in != version) {
            monitor_retire(monitor_at(node));
            retired++;
        }
    }
    LIST_EACH (node, &cluster->monitors) {
        struct monitor *monitor = monitor_at(node);
        if (retired > MOST_RETIRED && monitor->listed_in != version && monitor_is_quiet(monitor)) {
            monitor_destroy(monitor);
            retired--;
        }
    }
}

bool cluster_is_ready(const struct cluster *cluster)
{
    const struct config *config = cluster_config(cluster);
    for (size_t index = 0; index < config->pool_count; index++) {
        if (config->pools[index].placement == NULL)
            return false;
    }
    return !cluster->is_stopping;
}

static bool has_same_layouts(const struct topology *one, const struct topology *other)
{
    for (size_t index = 0;; index++) {
        const struct layout *ours = topology_layout(one, index),
                            *theirs = topology_layout(other, index);
        if (ours == NULL || theirs == NULL)
            return ours == theirs && one->others.former_count == other->others.former_count;
        if (ours->absent != theirs->absent ||
            config_fingerprint(ours->config) != config_fingerprint(theirs->config))
            return false;
    }
}

void cluster_publish(struct cluster *cluster, struct config *config,
                     const struct other_layouts *others)
{
    struct commons *commons = &cluster->commons;
    uint64_t version = commons->version + 1;
    size_t count = enlist(cluster, config, config, version);
    for (size_t index = 0; index < others->former_count; index++)
        count += enlist(cluster, others->formers[index].config, config, version);
    if (others->announced.config != NULL)
        count += enlist(cluster, others->announced.config, config, version);
    migration_guard_leftovers(cluster, config, others);
    struct server **servers = memory_zeroed(count, sizeof(struct server *));
    count = 0;
    LIST_EACH (node, &cluster->monitors) {
        if (monitor_at(node)->listed_in == version)
            servers[count++] = monitor_at(node)->server;
    }
    struct topology *topology = topology_create(config, others, version, servers, count);
    const struct topology *old = commons->topology;
    topology->ring_version =
        old == NULL ? 1
                    : old->ring_version +
                          (config_fingerprint(old->current.config) != config_fingerprint(config));
    topology->layouts_version =
        old != NULL && has_same_layouts(old, topology) ? old->layouts_version : version;
    commons_publish(commons, topology);
    free(servers);
    retire_unlisted(cluster, version);
    cluster_notify(cluster);
    if (cluster->running_workers > 0)
        migration_follow(cluster);
}

void cluster_apply(struct cluster *cluster, struct config *config)
{
    const struct proxy_config *settings = &config->proxy;
    ledger_configure(&cluster->commons.ledger, settings->max_hints,
                     settings->hint_overflow == HINT_OVERFLOW_FORGET);
    log_configure((enum log_level)settings->log_level, settings->log_format == LOG_FORMAT_JSON);
    struct other_layouts others = migration_layouts_for(cluster, config);
    cluster_publish(cluster, config, &others);
    config_free(config);
}

bool cluster_start(struct cluster *cluster, struct config *config, struct problem *problem)
{
    size_t count = config->proxy.threads == THREADS_AUTO ? cpus_available() : config->proxy.threads;
    *cluster = (struct cluster){.notify.run = notify_workers};
    list_init(&cluster->monitors);
    commons_init(&cluster->commons, count);
    cluster->commons.measures = config->proxy.admin_listen.count > 0;
    cluster->commons.report_failure = report_failure;
    cluster->counters = cluster->commons.counters[count];
    cluster->workers = memory_zeroed(count, sizeof(struct worker *));
    if (!loop_init(&cluster->loop, &cluster->commons.buffer_bytes)) {
        problem_set(problem, "cannot create an event loop: %m");
        config_free(config);
        return false;
    }
    migration_init(cluster);
    cluster_apply(cluster, config);
    for (; cluster->running_workers < count; cluster->running_workers++) {
        struct worker *worker = worker_start(&cluster->commons, cluster->running_workers);
        if (worker == NULL)
            return problem_set(problem, "cannot start a worker thread: %m");
        cluster->workers[cluster->running_workers] = worker;
    }
    migration_follow(cluster);
    return true;
}

void cluster_stop(struct cluster *cluster)
{
    if (cluster->loop.base != NULL)
        migration_stop(cluster);
    while (cluster->running_workers > 0)
        worker_stop(cluster->workers[--cluster->running_workers]);
    LIST_EACH (node, &cluster->monitors)
        monitor_retire(monitor_at(node));
    LIST_EACH (node, &cluster->monitors)
        errands_cancel(monitor_at(node));
    LIST_EACH (node, &cluster->monitors)
        monitor_destroy(monitor_at(node));
    if (cluster->loop.base != NULL) {
        loop_read_mail(&cluster->loop);
        loop_destroy(&cluster->loop);
    }
    free(cluster->workers);
    commons_destroy(&cluster->commons);
}
