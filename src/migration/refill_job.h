/*
 * A thread that refills the servers which lack a complete fill mark (protocol/fill_mark.h), its
 * *targets*. It dumps the keys of each server of their pool, a *source*, and has a worker copy
 * those that a target lacks. migration/refiller.h owns it, and meanwhile only sets the rate or
 * cancels.
 *
 * One proxy at a time refills a pool: it takes a lease on its first target, and gives up if another
 * server has one too. It stores its progress in the marks, so that any proxy can go on from there.
 * A target that loses its mark again has its refill begun anew, unless it has kept the lease.
 */
#pragma once

#include "migration/mark_exchange.h"

struct refill_job {
    struct topology *topology; /* One reference. */
    const struct topology_server *first;
    struct transfer transfer;     /* Its `cancelled` ends the job. */
    void (*ended)(void *context); /* The thread calls this as its last act. */
    void *context;

    /* The rest belongs to the job's thread. */
    const struct topology_server **sources; /* In an order that all proxies share. */
    size_t source_count;
    struct found_mark *found; /* One for each source. */
    struct lease lease;
    struct fill_mark mark;
    uint64_t marked_under; /* The lease's `held_since` when the marks were last stored. */
    bool had_mark;         /* `first` had one when the job began. */
    char done[PLACEMENT_MOST_MEMBERS];
};

/* The function of the thread. Start from zero, with the fields up to `context` set. */
void *refill_job_run(void *job);
