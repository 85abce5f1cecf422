/* Counts how a client's writes have ended, under the names that memcached's `stats` has for that.
 */
#pragma once

#include "backend/message.h"
#include "cluster/counters.h"

/* `reply` is NULL for a `gat` that missed. It runs on the thread that owns `counters`. */
void outcomes_count(struct counters *counters, const struct message *message,
                    const struct reply *reply);
