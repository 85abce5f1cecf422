/*
 * Hands the keys of a key dump to a worker's replicator, a few at a time and no faster than
 * `migration_rate`. The mover or a refill job owns it, and it blocks on that thread. Only `rate`
 * and `cancelled` may be set from another.
 */
#pragma once

#include <semaphore.h>

#include "migration/key_dump.h"
#include "replication/replicator.h"

struct transfer {
    struct cluster *cluster;
    struct replicator *replicator;
    struct progress *progress;
    _Atomic uint64_t rate;
    _Atomic bool cancelled;
    uint64_t moved_on_demand; /* That counter's total after the last chunk of keys. */
    uint64_t lag;             /* The usual chunks that would have fitted in the time of the last. */
    bool has_failures;        /* Some key of this dump could not be moved. */
    bool has_refusals; /* A refill has found a server too full, which a retry at once would too. */
};

/*
 * Progress is stored after each range of keys, and each costs a dump. So this, the `range_length`
 * of the next, grows with the time that the proxy has lived. Walks of the LRU lists are
 * made several times over, so their ranges grow further. The lease shows how far away the servers
 * are, which limits the rate too.
 */
uint64_t transfer_range_length(const struct transfer *transfer, const struct lease *lease,
                               bool walks_lru);

/* Ends early if the transfer is cancelled. The time is by clock_nanoseconds(). */
void transfer_sleep_until(const struct transfer *transfer, uint64_t nanoseconds);

/* Waits for the worker, and keeps `lease` alive. Returns false if the transfer was cancelled. */
bool transfer_wait(const struct transfer *transfer, sem_t *finished, struct lease *lease);

/*
 * Keeps `lease` renewed, and `*reached_at` at the last time that the source was known to answer.
 * Returns false if some key failed, or the server or the lease was lost.
 */
bool transfer_keys(struct transfer *transfer, struct key_dump *dump, struct lease *lease,
                   uint64_t *reached_at);
