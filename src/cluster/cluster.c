#include "cluster/cluster.h"

#include <stdlib.h>
#include <sys/random.h>

#include "base/clock.h"
#include "base/memory.h"

void cluster_init(struct cluster *cluster, size_t worker_count)
{
    *cluster = (struct cluster){.started = clock_milliseconds(), .worker_count = worker_count};
    pthread_mutex_init(&cluster->topology_mutex, NULL);
    pthread_mutex_init(&cluster->slow_log.mutex, NULL);
    ARRAY_EACH (reports, cluster->reports, REPORT_SUBJECTS)
        pthread_mutex_init(&reports->mutex, NULL);
    cluster->fleets.valid_until = UINT64_MAX;
    hint_budget_init(&cluster->hint_budget);
    mirror_traffic_init(&cluster->mirrors, worker_count);
    cluster->counters = memory_zeroed(worker_count + 1, sizeof(struct counters *));
    for (size_t index = 0; index <= worker_count; index++)
        cluster->counters[index] = memory_zeroed(1, sizeof(struct counters));
    if (getrandom(&cluster->seed, sizeof cluster->seed, GRND_NONBLOCK) < 0)
        cluster->seed = clock_nanoseconds();
    cluster->hot_reports = memory_zeroed(worker_count, sizeof *cluster->hot_reports);
    for (size_t index = 0; index < worker_count; index++)
        pthread_mutex_init(&cluster->hot_reports[index].mutex, NULL);
    ARRAY_EACH (counters, cluster->counters, worker_count)
        (*counters)->earlier_keys =
            memory_zeroed(EARLIER_KEY_SLOTS, sizeof *(*counters)->earlier_keys);
    cluster->write_counters = memory_zeroed(WRITE_COUNTERS, sizeof *cluster->write_counters);
    cluster->open_writes = memory_zeroed(2, sizeof *cluster->open_writes);
}

static void add_scope(struct cluster *cluster, const struct pool_config *pool)
{
    struct scope *scope = &cluster->scopes[cluster->scope_count++];
    scope->id = pool != NULL ? pool->scope : SCOPE_SHARED;
    scope->pool_name = pool != NULL ? memory_string(slice_of(pool->name)) : NULL;
    scope->counters = memory_zeroed(cluster->worker_count + 1, sizeof *scope->counters);
}

void cluster_add_scopes(struct cluster *cluster, const struct config *config)
{
    cluster->scopes = memory_zeroed(config->pool_count + 1, sizeof *cluster->scopes);
    if (config_has_shared_listener(config))
        add_scope(cluster, NULL);
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        if (pool->listen.count > 0)
            add_scope(cluster, pool);
    }
}

void cluster_destroy(struct cluster *cluster)
{
    ARRAY_EACH (scope, cluster->scopes, cluster->scope_count) {
        free(scope->pool_name);
        free(scope->counters);
    }
    free(cluster->scopes);
    topology_release(cluster->topology);
    for (size_t index = 0; index <= cluster->worker_count; index++) {
        free((void *)cluster->counters[index]->earlier_keys);
        free(cluster->counters[index]);
    }
    free(cluster->counters);
    free(cluster->hot_reports);
    free(cluster->slow_log.entries);
    ARRAY_EACH (reports, cluster->reports, REPORT_SUBJECTS) {
        ARRAY_EACH (reply, reports->replies, REPORT_FORMS)
            free((char *)reply->data);
    }
    zone_traffic_free(cluster->zones);
    mirror_traffic_free(&cluster->mirrors);
    free((void *)cluster->write_counters);
    free(cluster->open_writes);
}

void cluster_publish(struct cluster *cluster, struct topology *topology)
{
    pthread_mutex_lock(&cluster->topology_mutex);
    struct topology *old = cluster->topology;
    cluster->topology = topology;
    cluster->version = topology->version;
    pthread_mutex_unlock(&cluster->topology_mutex);
    topology_release(old);
}

struct topology *cluster_topology(struct cluster *cluster)
{
    pthread_mutex_lock(&cluster->topology_mutex);
    struct topology *topology = topology_retain(cluster->topology);
    pthread_mutex_unlock(&cluster->topology_mutex);
    return topology;
}

bool cluster_is_ready(const struct cluster *cluster)
{
    const struct config *config = cluster_config(cluster);
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        if (pool->placement == NULL && !pool->is_only_mirror)
            return false;
    }
    return !cluster->is_stopping;
}

uint64_t cluster_total_for(const struct cluster *cluster, const struct scope *scope,
                           enum counter counter)
{
    uint64_t total = 0;
    for (size_t index = 0; index <= cluster->worker_count; index++) {
        total += cluster->counters[index]->values[counter];
        ARRAY_EACH (each, cluster->scopes, cluster->scope_count)
            total += scope == NULL || each == scope ? each->counters[index].values[counter] : 0;
    }
    return total;
}

uint64_t cluster_total(const struct cluster *cluster, enum counter counter)
{
    return cluster_total_for(cluster, NULL, counter);
}

size_t cluster_work_slot(const struct cluster *cluster, const struct pool_config *pool,
                         struct slice key)
{
    size_t half = EARLIER_KEY_SLOTS / 2;
    return cluster_hash(cluster, key) % half + half * pool->is_only_mirror;
}

bool cluster_slot_is_settled(const struct cluster *cluster, uint64_t version, size_t slot)
{
    ARRAY_EACH (counters, cluster->counters, cluster->worker_count) {
        if ((*counters)->adopted_version < version || (*counters)->earlier_keys[slot] > 0)
            return false;
    }
    return true;
}

bool cluster_is_settled(const struct cluster *cluster, uint64_t version)
{
    for (size_t index = 0; index < cluster->worker_count; index++) {
        if (cluster->counters[index]->settled_version < version)
            return false;
    }
    return true;
}
