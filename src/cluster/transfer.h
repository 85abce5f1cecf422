/*
 * Hands the keys of a listing to a worker, a few at a time and no faster than `migration_rate`.
 * Blocking, and for the mover's thread; only `rate` and `cancelled` may be set from another.
 */
#pragma once

#include "cluster/listing.h"
#include "proxy/worker.h"

struct transfer {
    struct commons *commons;
    struct worker *worker;
    _Atomic uint64_t rate;
    _Atomic bool cancelled;
    uint64_t moved_on_demand; /* the count after its last haul */
    bool has_failures;        /* in this listing */
};

/* Ends early if the transfer is cancelled. The time is by clock_nanoseconds(). */
void transfer_sleep_until(const struct transfer *transfer, uint64_t nanoseconds);

/*
 * Keeps `lease` renewed, and `*reached_at` at the last time that `source` was known to answer.
 * False if some key failed, or the server or the lease was lost.
 */
bool transfer_listed(struct transfer *transfer, const struct server *source,
                     struct listing *listing, struct lease *lease, uint64_t *reached_at);
