/*
 * A thread that serves clients, with its own loop and its own connection to each server. It owns
 * one set of clients, one router, one replicator and one set of backends, and does little but join
 * them. The control thread owns the workers and calls these functions, which post to the worker's
 * thread.
 */
#pragma once

#include "cluster/cluster.h"

/* Needs a published topology. Returns NULL, with errno set, if the system refuses. */
struct worker *worker_start(struct cluster *cluster, size_t index);

/* Closes its connections, joins the thread and frees the worker. */
void worker_stop(struct worker *worker);

/* Hands over a new connection, which the cluster has already counted. */
void worker_give_client(struct worker *worker, int descriptor, bool is_tls);

/* Has the worker stop reading requests, and close each client once it is answered. */
void worker_drain(struct worker *worker);

/* Has the worker look at the topology and at every server's state. */
void worker_notify(struct worker *worker);

/* Another thread may use the result only to post to its loop. */
struct replicator *worker_replicator(struct worker *worker);
