/*
 * The check that no read is stale. A hit is stale if it lacks an acknowledged write that came after
 * the write of its value and before the read. A write that got no answer, or an error, may take
 * effect at any time or never.
 *
 * A lag is excused in two cases only:
 * - For a second, in a fleet, if one of that key's own servers has had an outage since the write.
 * - For hot_cache_ttl, if the read went through another proxy than the write.
 *
 * The first does not hold if the old value, the write and the read are all of one process. That is
 * reported as "own-write", since it breaks the promise of one proxy and not that of the fleet. So
 * is a read that overtakes a set which its proxy took earlier and has not acknowledged, while all
 * is well.
 */
#pragma once

#include "simulator/kernel/time.h"
#include "simulator/world/keys.h"

#define FRESH_LONGEST_LAG SECOND

/* Call for every reply. `value` is that of a hit. */
void fresh_check(struct operation *operation, struct slice value);

/* Returns how many times the value names that write. */
size_t fresh_count_in(struct slice value, const struct operation *write);

/* The servers that have a value of the register that no read may return by now. */
struct server_set fresh_old_copies(struct key *key);
