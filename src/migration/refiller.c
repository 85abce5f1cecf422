#include "migration/refiller.h"

#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/threads.h"

static void join(struct refiller *refiller)
{
    pthread_join(refiller->thread, NULL);
    topology_release(refiller->job->topology);
    free(refiller->job);
    refiller->job = NULL;
}

static void receive_end(void *payload)
{
    struct refiller *refiller = *(struct refiller **)payload;
    if (refiller->job != NULL)
        join(refiller);
}

static void on_job_ended(void *refiller)
{
    loop_post(((struct refiller *)refiller)->loop, receive_end, &refiller, sizeof refiller);
}

static bool is_being_refilled(const struct topology *topology, const struct pool_config *pool)
{
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        if (entry->refill_pool == pool && entry->server->state == SERVER_UP &&
            fill_state(&entry->server->fill) == FILL_RUNNING)
            return true;
    }
    return false;
}

/* On full servers, the refill of one can evict the mark of another, and so on without end. */
static bool must_rest(const struct fill *fill)
{
    uint64_t now = clock_milliseconds();
    return now < fill->refused_until ||
           (!fill->was_disrupted && fill->refilled_at != 0 && now - fill->refilled_at < MINUTE_MS);
}

/* Proxies that choose the same server of a pool compete for the same lease. */
static const struct topology_server *first_in_need(const struct topology *topology,
                                                   const struct pool_config *pool)
{
    const struct topology_server *first = NULL;
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        if (entry->refill_pool == pool && entry->server->state == SERVER_UP &&
            fill_state(&entry->server->fill) == FILL_NEEDED && !must_rest(&entry->server->fill) &&
            (first == NULL || entry->server->shared_id < first->server->shared_id))
            first = entry;
    }
    return is_being_refilled(topology, pool) ? NULL : first;
}

static void start(struct refiller *refiller, const struct topology_server *first)
{
    struct cluster *cluster = refiller->cluster;
    struct refill_job *job = memory_zeroed(1, sizeof *job);
    job->topology = topology_retain(cluster->topology);
    job->first = first;
    job->transfer = (struct transfer){cluster, refiller->replicator, &cluster->refill_progress,
                                      cluster_config(cluster)->proxy.migration_rate};
    job->ended = on_job_ended;
    job->context = refiller;
    if (threads_start(&refiller->thread, refill_job_run, job) == 0) {
        refiller->job = job;
        return;
    }
    log_limited(LOG_ERROR, "refill: cannot start a thread");
    topology_release(job->topology);
    free(job);
}

/* A migration makes copies too, so a refill waits until that is over. */
static void receive_wish(void *payload)
{
    struct refiller *refiller = *(struct refiller **)payload;
    const struct topology *topology = refiller->cluster->topology;
    if (refiller->replicator == NULL || refiller->job != NULL || topology->is_changing ||
        refiller->cluster->is_stopping)
        return;
    const struct config *config = topology->current.config;
    for (size_t tried = 0; tried < config->pool_count && refiller->job == NULL; tried++) {
        const struct topology_server *first =
            first_in_need(topology, &config->pools[refiller->next++ % config->pool_count]);
        if (first != NULL)
            start(refiller, first);
    }
}

static void want_refill(void *refiller)
{
    loop_post(((struct refiller *)refiller)->loop, receive_wish, &refiller, sizeof refiller);
}

void refiller_init(struct refiller *refiller, struct loop *loop, struct cluster *cluster)
{
    *refiller = (struct refiller){loop, cluster};
    cluster->want_refill = want_refill;
    cluster->refill_context = refiller;
}

void refiller_follow(struct refiller *refiller)
{
    const struct topology *topology = refiller->cluster->topology;
    struct refill_job *job = refiller->job;
    if (job == NULL)
        return;
    const struct topology_server *first = topology_entry_of(topology, job->first->server);
    job->transfer.rate = topology->current.config->proxy.migration_rate;
    if (topology->layouts_version != job->topology->layouts_version || first == NULL ||
        first->refill_pool == NULL)
        job->transfer.cancelled = true;
}

void refiller_stop(struct refiller *refiller)
{
    refiller->replicator = NULL;
    if (refiller->job == NULL)
        return;
    refiller->job->transfer.cancelled = true;
    join(refiller);
}
