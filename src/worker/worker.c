#include "worker/worker.h"

#include <errno.h>
#include <stdlib.h>

#include "base/threads.h"
#include "client/clients.h"
#include "replication/fill_watch.h"
#include "routing/router.h"

struct worker {
    struct thread_context thread;
    struct backends backends;
    struct clients clients;
    struct timer maintenance;
    pthread_t id;
    struct router router;
    struct mirrors mirrors;
    struct replicator replicator;
    struct fill_watch fill_watch;
};

static void watch_fill_marks(struct worker *worker)
{
    if (worker->thread.index + 1 == worker->thread.cluster->worker_count)
        fill_watch_run(&worker->fill_watch);
}

static void maintain(struct timer *timer)
{
    struct worker *worker = CONTAINER_OF(timer, struct worker, maintenance);
    struct loop *loop = &worker->thread.loop;
    thread_publish_hot_keys(&worker->thread);
    router_maintain(&worker->router);
    mirrors_maintain(&worker->mirrors);
    clients_maintain(&worker->clients);
    blocks_trim(&loop->blocks);
    if (loop->pacer.waiting_clients == 0)
        loop->pacer.queueing = 0;
    timer_start(timer, HOT_KEYS_PERIOD_MS);
}

static void *run(void *context)
{
    struct worker *worker = context;
    timer_start(&worker->maintenance, HOT_KEYS_PERIOD_MS);
    watch_fill_marks(worker);
    loop_run(&worker->thread.loop);
    fill_watch_stop(&worker->fill_watch);
    timer_stop(&worker->maintenance);
    clients_close(&worker->clients);
    backends_close(&worker->backends);
    loop_finish_tasks(&worker->thread.loop);
    mirrors_destroy(&worker->mirrors);
    router_destroy(&worker->router);
    return NULL;
}

static void worker_free(struct worker *worker)
{
    loop_destroy(&worker->thread.loop);
    topology_release(worker->thread.topology);
    free(worker);
}

struct worker *worker_start(struct cluster *cluster, size_t index)
{
    struct worker *worker = memory_zeroed(1, sizeof *worker);
    struct thread_context *thread = &worker->thread;
    if (!loop_init(&thread->loop, &cluster->buffer_bytes)) {
        free(worker);
        return NULL;
    }
    thread->cluster = cluster;
    thread->index = index;
    thread->counters = cluster->counters[index];
    hot_keys_init(&thread->hot_keys, cluster->seed, clock_milliseconds());
    backends_init(&worker->backends, thread);
    replicator_init(&worker->replicator, &worker->backends);
    fill_watch_init(&worker->fill_watch, &worker->replicator);
    router_init(&worker->router, &worker->backends, &worker->replicator);
    mirrors_init(&worker->mirrors, &worker->router);
    clients_init(&worker->clients, &worker->router, &worker->mirrors);
    timer_init(&worker->maintenance, &thread->loop, maintain);
    int error = threads_start(&worker->id, run, worker);
    if (error != 0) {
        backends_close(&worker->backends);
        worker_free(worker);
        errno = error;
        return NULL;
    }
    pthread_setname_np(worker->id, "mcring-worker");
    return worker;
}

struct replicator *worker_replicator(struct worker *worker)
{
    return &worker->replicator;
}

static void follow_servers(struct worker *worker)
{
    backends_observe_all(&worker->backends);
    watch_fill_marks(worker);
}

struct thread_context *worker_context(struct worker *worker)
{
    return &worker->thread;
}

void worker_refresh(struct worker *worker)
{
    backends_refresh(&worker->backends);
}

void worker_handle(struct worker_event event)
{
    if (event.kind == WORKER_NEW_CLIENT)
        clients_add(&event.worker->clients, event.descriptor, event.is_tls, event.scope);
    else if (event.kind == WORKER_SERVERS_CHANGED)
        follow_servers(event.worker);
    else if (event.kind == WORKER_DRAIN)
        clients_drain(&event.worker->clients);
    else
        loop_stop(&event.worker->thread.loop);
}

static void receive(void *event)
{
    worker_handle(*(struct worker_event *)event);
}

void worker_post(struct worker_event event)
{
    loop_post(&event.worker->thread.loop, receive, &event, sizeof event);
}

void worker_stop(struct worker *worker)
{
    worker_post((struct worker_event){worker, WORKER_STOP});
    pthread_join(worker->id, NULL);
    worker_free(worker);
}
