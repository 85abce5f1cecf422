/*
 * Gives single keys back to a replica that may have lost them, on a worker's thread. A refill job
 * and the fill watch ask for that key by key.
 *
 * They take a while, and some servers cannot list their keys. So until a replica is complete again,
 * and at most for `refill_window`, a key's first read also has that replica checked. Each worker's
 * router owns a struct refill for this, and calls it for every replicated read.
 */
#pragma once

#include "replication/replicator.h"

/* Start from zero. The owner frees `checked`. */
struct refill {
    uint32_t *checked; /* Hashes of the keys that were checked lately, or NULL. */
};

/*
 * Checks the key's replicas in the background, if that is due. Returns false if it is due but too
 * many repairs are under way, so that the read must do it, by going to the replicator.
 */
bool refill_check(struct refill *refill, struct replicator *replicator,
                  const struct holders *holders, struct slice key);

/* Call now and then. */
void refill_close_windows(const struct topology *topology);

/* Whether a fleet forbids copies from or to the server for now. */
bool refill_is_barred(const struct pool_config *pool, struct server *server);

/*
 * Has the key copied to each replica. A key from a dump is left alone if `target`, which may be
 * NULL, turns out to have it. `done` gets a message with the key, and an outcome other than
 * OUTCOME_ANSWERED if this should be tried again: OUTCOME_NO_QUORUM if some server is full. It may
 * be called before this returns. `dumped` is as for replicator_move().
 */
void refill_key(struct replicator *replicator, pool_scope scope, struct slice key,
                struct server *target, const struct dump_entry *dumped, message_callback *done,
                void *context);
