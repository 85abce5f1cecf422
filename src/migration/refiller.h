/*
 * Starts a refill job when a server needs one and no proxy is at work on its pool, and cancels it
 * when the ring changes. The migration owns it, and it runs on the control thread.
 */
#pragma once

#include "migration/refill_job.h"

struct refiller {
    struct loop *loop;
    struct cluster *cluster;
    struct replicator *replicator; /* It is NULL unless the workers run. */
    struct refill_job *job;        /* It is NULL unless its thread runs. */
    pthread_t thread;
    size_t next; /* Where to look for a server, so that each pool gets its turn. */
};

/* Sets the cluster's `want_refill`. */
void refiller_init(struct refiller *refiller, struct loop *loop, struct cluster *cluster);

/* Call after each new topology, once `replicator` is set. */
void refiller_follow(struct refiller *refiller);

/* Call before the workers stop. */
void refiller_stop(struct refiller *refiller);
