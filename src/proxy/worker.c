#include "proxy/worker.h"

#include <errno.h>
#include <stdlib.h>

#include "base/memory.h"
#include "proxy/client.h"
#include "proxy/gate.h"
#include "proxy/hot_cache.h"
#include "proxy/refill.h"
#include "proxy/upstream.h"

#define HOUSEKEEPING_MS HOT_KEYS_PERIOD_MS

struct letter {
    struct worker *worker;
    int descriptor;
    bool is_tls;
};

/* Both lists are in order of id, so one walk pairs them up. */
static struct upstream **carry_over(struct worker *worker, const struct topology *next)
{
    struct upstream **upstreams = memory_zeroed(next->server_count, sizeof(struct upstream *));
    size_t old_count = worker->topology != NULL ? worker->topology->server_count : 0;
    size_t old = 0;
    for (size_t index = 0; index < next->server_count; index++) {
        struct server *server = next->servers[index].server;
        while (old < old_count && worker->upstreams[old]->link.server->id < server->id)
            upstream_retire(worker->upstreams[old++]);
        bool unchanged = old < old_count && worker->upstreams[old]->link.server == server;
        upstreams[index] = unchanged ? worker->upstreams[old++] : upstream_create(worker, server);
        link_configure(&upstreams[index]->link, next->servers[index].pool->timeout,
                       next->servers[index].pool->failure_limit,
                       next->current.config->proxy.max_value_size);
    }
    while (old < old_count)
        upstream_retire(worker->upstreams[old++]);
    return upstreams;
}

void worker_adopt_topology(struct worker *worker)
{
    struct topology *next = commons_topology(worker->commons);
    struct upstream **upstreams = carry_over(worker, next);
    worker->may_race_claims |=
        worker->topology != NULL && worker->topology->layouts_version != next->layouts_version;
    free(worker->upstreams);
    topology_release(worker->topology);
    worker->upstreams = upstreams;
    worker->topology = next;
    worker->settings = &next->current.config->proxy;
    worker->loop.pacer.enabled = worker->settings->pacing;
    worker->hot_keys.threshold = (uint32_t)worker->settings->hot_key_rate;
    worker->epoch++;
    worker->earlier_work += worker->work;
    worker->work = 0;
    if (worker->earlier_work == 0)
        worker->counters->settled_version = next->version;
}

struct upstream *worker_find_upstream(const struct worker *worker, const struct server *server)
{
    size_t low = 0, high = worker->loop.stopping ? 0 : worker->topology->server_count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        const struct server *candidate = worker->topology->servers[middle].server;
        if (candidate == server)
            return worker->upstreams[middle];
        if (candidate->id < server->id)
            low = middle + 1;
        else
            high = middle;
    }
    return NULL;
}

void worker_observe_servers(struct worker *worker)
{
    worker_refresh(worker);
    for (size_t index = 0; index < worker->topology->server_count; index++)
        upstream_observe(worker->upstreams[index]);
}

static void keep_house(struct timer *timer)
{
    struct worker *worker = CONTAINER_OF(timer, struct worker, housekeeping);
    worker_publish_hot_keys(worker);
    hot_cache_keep_house(worker);
    refill_keep_house(worker);
    gate_keep_house(worker);
    blocks_trim(&worker->loop.blocks);
    if (worker->loop.pacer.waiting_clients == 0)
        worker->loop.pacer.queueing = 0;
    LIST_EACH (node, &worker->clients) {
        if (worker_spare_memory(worker) > worker->settings->max_buffer_memory / 4)
            break;
        client_evict_if_hoarding(CONTAINER_OF(node, struct client, node));
    }
    timer_start(timer, HOUSEKEEPING_MS);
}

static void close_everything(struct worker *worker)
{
    LIST_EACH (node, &worker->clients)
        client_close(CONTAINER_OF(node, struct client, node));
    for (size_t index = 0; index < worker->topology->server_count; index++)
        upstream_destroy(worker->upstreams[index]);
    LIST_EACH (node, &worker->retired)
        upstream_destroy(CONTAINER_OF(node, struct upstream, node));
    timer_stop(&worker->housekeeping);
}

static void *run(void *context)
{
    struct worker *worker = context;
    timer_start(&worker->housekeeping, HOUSEKEEPING_MS);
    loop_run(&worker->loop);
    close_everything(worker);
    loop_finish_tasks(&worker->loop);
    hot_cache_keep_house(worker);
    return NULL;
}

static void worker_free(struct worker *worker)
{
    loop_destroy(&worker->loop);
    free(worker->upstreams);
    topology_release(worker->topology);
    free(worker->refilled);
    free(worker);
}

struct worker *worker_start(struct commons *commons, size_t index)
{
    struct worker *worker = memory_zeroed(1, sizeof *worker);
    if (!loop_init(&worker->loop, &commons->buffer_bytes)) {
        free(worker);
        return NULL;
    }
    worker->commons = commons;
    worker->index = index;
    worker->loop.measures = commons->measures;
    worker->counters = commons->counters[index];
    list_init(&worker->clients);
    list_init(&worker->gate);
    list_init(&worker->retired);
    list_init(&worker->copy_list);
    hot_keys_init(&worker->hot_keys, commons->seed, clock_milliseconds());
    timer_init(&worker->housekeeping, &worker->loop, keep_house);
    worker_adopt_topology(worker);
    int error = pthread_create(&worker->thread, NULL, run, worker);
    if (error != 0) {
        close_everything(worker);
        worker_free(worker);
        errno = error;
        return NULL;
    }
    pthread_setname_np(worker->thread, "mcring-worker");
    return worker;
}

static void post(struct worker *worker, void (*receive)(void *letter))
{
    struct letter letter = {worker};
    loop_post(&worker->loop, receive, &letter, sizeof letter);
}

static void receive_stop(void *letter)
{
    loop_stop(&((struct letter *)letter)->worker->loop);
}

void worker_stop(struct worker *worker)
{
    post(worker, receive_stop);
    pthread_join(worker->thread, NULL);
    worker_free(worker);
}

static void receive_client(void *contents)
{
    struct letter *letter = contents;
    client_open(letter->worker, letter->descriptor, letter->is_tls);
}

void worker_give_client(struct worker *worker, int descriptor, bool is_tls)
{
    struct letter letter = {worker, descriptor, is_tls};
    loop_post(&worker->loop, receive_client, &letter, sizeof letter);
}

static void receive_notice(void *letter)
{
    worker_observe_servers(((struct letter *)letter)->worker);
}

void worker_notify(struct worker *worker)
{
    post(worker, receive_notice);
}

static void receive_drain(void *letter)
{
    LIST_EACH (node, &((struct letter *)letter)->worker->clients)
        client_finish(CONTAINER_OF(node, struct client, node));
}

void worker_drain(struct worker *worker)
{
    post(worker, receive_drain);
}
