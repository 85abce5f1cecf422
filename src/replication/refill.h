/*
 * A replica that has just returned may be empty, and reads that hit on the primary would never show
 * that. So for `refill_window`, a key's first read also has its other replicas checked. Each
 * worker's router owns one of these, and calls it for every replicated read.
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
