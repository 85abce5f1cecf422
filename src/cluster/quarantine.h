/*
 * A *quarantine* is the set of one server's keys that lost hints could have named. Their items
 * count only if they are newer than its mark (cluster/holders.h), until a scan has deleted the
 * older ones. The control thread makes one for each user, who owns it. It never changes.
 *
 * A key is in it if a server whose hints are lost is among the first `replicas` servers of the
 * key's preference list that were not out themselves.
 */
#pragma once

#include "config/ring.h"

enum stand_in_fate {
    FATE_INTACT,
    FATE_PASSED_OVER, /* It was out too at some time, so the next server may have stood in. */
    FATE_LOST,
};

struct quarantine {
    uint64_t mark;
    struct ring ring; /* It has no configuration if every key is in doubt. */
    uint8_t fates[];  /* An enum stand_in_fate for each of the ring's servers. */
};

/* It retains `ring`. Every fate starts out as FATE_INTACT. */
struct quarantine *quarantine_create(uint64_t mark, struct ring ring);

/* Accepts NULL. */
void quarantine_free(struct quarantine *quarantine);

bool quarantine_covers(const struct quarantine *quarantine, struct slice key);

/* Estimates the part of the keys of the ring's server at `index` that it covers. */
double quarantine_share(const struct quarantine *quarantine, size_t index);
