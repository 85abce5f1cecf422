/*
 * A thread that serves clients, with its own loop and its own connection to each server. The
 * functions in the first group are for the control thread; all else belongs to the worker's.
 */
#pragma once

#include "base/table.h"
#include "net/loop.h"
#include "proxy/commons.h"

/* Needs a published topology. NULL, with errno set, if the system refuses. */
struct worker *worker_start(struct commons *commons, size_t index);

/* Closes its connections, joins the thread and frees the worker. */
void worker_stop(struct worker *worker);

/* Hands over a new connection, already counted in `commons`. */
void worker_give_client(struct worker *worker, int descriptor, bool is_tls);

/* Has the worker stop reading requests, and close each client once it is answered. */
void worker_drain(struct worker *worker);

/* Has the worker look at the topology and at every server's state. */
void worker_notify(struct worker *worker);

struct worker {
    struct loop loop;
    struct commons *commons;
    size_t index;
    struct counters *counters;
    struct topology *topology;
    const struct proxy_config *settings;
    struct upstream **upstreams; /* one for each of the topology's servers */
    struct list retired;         /* upstreams that are finishing what they have in flight */
    struct list clients;
    struct list gate; /* those not let in yet, oldest first */
    size_t gate_count;
    uint32_t epoch; /* changes whenever some key's route may have */
    bool routes_are_frozen;
    bool may_race_claims;  /* that went by earlier layouts */
    uint32_t work;         /* requests on links, and claims, that this topology routed */
    uint32_t earlier_work; /* and that earlier ones did */
    uint32_t repairs;      /* that nobody waits for */
    uint32_t last_tag;
    struct timer housekeeping;
    pthread_t thread;
    uint32_t *refilled; /* marks of the keys checked lately; or NULL */
    struct list copy_list;
    struct hot_keys hot_keys;
    struct table moves;
    struct table copies; /* the hot cache */
};

void worker_adopt_topology(struct worker *worker);

/* Call before routing what was just read: another worker may have acknowledged a write since. */
static inline void worker_refresh(struct worker *worker)
{
    if (worker->commons->version != worker->topology->version)
        worker_adopt_topology(worker);
}

void worker_observe_servers(struct worker *worker);

/* NULL if the topology does not have `server`, or the worker is stopping. */
struct upstream *worker_find_upstream(const struct worker *worker, const struct server *server);

/* Bracket each request on a link and each claim; see commons_is_settled(). The stamp is never 0. */
static inline uint32_t worker_begin_work(struct worker *worker)
{
    worker->work++;
    return (uint32_t)worker->topology->version;
}

static inline void worker_end_work(struct worker *worker, uint32_t stamp)
{
    if (stamp == (uint32_t)worker->topology->version)
        worker->work--;
    else if (--worker->earlier_work == 0)
        worker->counters->settled_version = worker->topology->version;
}

/* What is left of max_buffer_memory. */
static inline size_t worker_spare_memory(const struct worker *worker)
{
    size_t used = blocks_in_use(&worker->loop.blocks);
    return used < worker->settings->max_buffer_memory ? worker->settings->max_buffer_memory - used
                                                      : 0;
}

static inline void worker_count(struct worker *worker, enum counter counter)
{
    counters_add(worker->counters, counter, 1);
}

static inline void worker_publish_hot_keys(struct worker *worker)
{
    hot_keys_publish(&worker->hot_keys, &worker->commons->hot_reports[worker->index],
                     clock_milliseconds());
}

/* Whether no worker has work left that went by other layouts. */
static inline bool worker_is_settled(const struct worker *worker)
{
    return commons_is_settled(worker->commons, worker->topology->layouts_version);
}
