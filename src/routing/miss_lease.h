/*
 * The *miss lease* of a key says who was first to miss it, and when. It is a small item on the
 * key's primary, under a name of the proxies' own, so that nobody who asks for the key can see it.
 * Storing the key deletes it. One that is still there after `miss_wait` therefore shows a key that
 * nobody fills, and is kept for longer so that nobody waits for that key again.
 *
 * routing/miss_waits.h calls this on the worker's thread, and owns the looks.
 */
#pragma once

#include "backend/backends.h"

struct miss_key {
    struct backends *backends;
    pool_scope scope;
    struct slice key;
};

/* One round trip that reads the lease and sees whether the key has an item. */
struct lease_look {
    void (*done)(struct lease_look *look); /* It may be called before lease_look_send() returns. */
    unsigned unanswered;
    bool has_failed;
    /* The value will go to a stand-in, where it counts only once the fleet's record has been read
     * again. */
    bool expects_outage;
    bool has_won;
    bool has_item;
    uint64_t item_cas;
    uint64_t holder; /* The lease's token, or 0 if there is no lease. */
    uint64_t age; /* In milliseconds. It is UINT64_MAX if the clocks are too far apart to tell. */
};

/* Unless `claimant` is 0, it first tries to take the lease with that token. */
void lease_look_send(struct lease_look *look, struct miss_key key, uint64_t claimant);

void miss_lease_delete(struct miss_key key);

/* Call when a wait for its value has run out. */
void miss_lease_prolong(struct miss_key key);
