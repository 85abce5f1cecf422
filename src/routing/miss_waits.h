/*
 * Under `miss_wait`, has one client fill a key that is missing while the others wait for its value.
 * The worker owns this, and the client code offers it each answer, on that thread. The reads that
 * miss one key share a *wait*, which makes all their looks at the lease (routing/miss_lease.h).
 *
 *     CLAIMING --> RESTING <--> POLLING        A wait ends when it has no reads left. A read gets
 * its ^                         |           miss if its client holds the lease, if time is up, or
 *        `--- the lease is gone ---'           if anything fails. If the key has an item, it is
 * sent again.
 *
 * A value only ever comes from sending the client's own read again, so it is as fresh as any other.
 */
#pragma once

#include "base/table.h"
#include "routing/pipeline.h"

struct miss_waits {
    struct router *router;
    struct table table;
    struct list list; /* The same waits as in `table`. */
    struct timer tick;
    size_t reads;  /* Those that are held. */
    size_t polled; /* The waits that are past their first claim. */
    uint64_t last_token;
    bool expects_outage; /* Some look has, since the last tick. */
    bool is_closed;
};

/* `waits` must be zeroed. */
void miss_waits_init(struct miss_waits *waits, struct router *router);

/* Gives every read its miss, and holds no more. Call before the worker's connections are closed. */
void miss_waits_close(struct miss_waits *waits);

/*
 * Returns true if it holds the answer back. The request's pipeline then gets another one later, or
 * before this returns. `elapsed` is the microseconds since the client's command was taken.
 */
bool miss_waits_take(struct miss_waits *waits, struct request *request, enum outcome outcome,
                     const struct reply *reply, uint32_t elapsed);
