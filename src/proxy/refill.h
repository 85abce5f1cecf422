/*
 * A replica that has just returned may be empty, and reads that hit on the primary would never show
 * that. So for `refill_window`, a key's first read also has its other replicas checked.
 */
#pragma once

#include "proxy/holders.h"
#include "proxy/worker.h"

/* Call when the server may have lost items. Safe on any thread. */
void refill_open_window(struct server *server, const struct topology *topology);

/* True once for each key and window, or again if the key has been forgotten since. */
bool refill_is_due(struct worker *worker, const struct holders *holders, struct slice key);
void refill_start(struct worker *worker, const struct holders *holders, struct slice key);

/* Call now and then. */
void refill_keep_house(struct worker *worker);
