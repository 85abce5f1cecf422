/*
 * A thread that serves clients, with its own loop and its own connection to each server. It owns
 * one set of clients, one router, one replicator and one set of backends, and does little but join
 * them. The control thread owns the workers, and calls these functions unless they say otherwise.
 */
#pragma once

#include "cluster/thread_context.h"

/* Needs a published topology. Returns NULL, with errno set, if the system refuses. */
struct worker *worker_start(struct cluster *cluster, size_t index);

/* Closes its connections, joins the thread and frees the worker. */
void worker_stop(struct worker *worker);

struct worker_event {
    struct worker *worker;
    enum {
        WORKER_NEW_CLIENT,      /* Take over `descriptor`, which the cluster has already counted. */
        WORKER_SERVERS_CHANGED, /* Look at the topology and at every server's state. */
        WORKER_DRAIN, /* Read no more requests, and close each client once it is answered. */
        WORKER_STOP,  /* Only worker_stop() posts this. */
    } kind;
    int descriptor;
    bool is_tls;
    struct scope *scope;
};

/* The worker handles its events on its own thread, in order. */
void worker_post(struct worker_event event);

/* These run on the worker's own thread. One handles an event now, one adopts a new topology. */
void worker_handle(struct worker_event event);
void worker_refresh(struct worker *worker);

/* Another thread may use these results only to post to their loop. */
struct thread_context *worker_context(struct worker *worker);
struct replicator *worker_replicator(struct worker *worker);
