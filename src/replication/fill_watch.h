/*
 * Keeps cluster/fill.h up to date for each server that has replicas, and works off their backlogs.
 * The last worker owns the only one. It reads the fill marks over its ordinary connections, so that
 * it sees a restart at once, even if no client sends anything.
 *
 * A mark is read when its server has failed or returned. Apart from that, each second one mark is
 * read, and one more of a server that is not complete.
 */
#pragma once

#include "replication/replicator.h"

struct fill_watch {
    struct replicator *replicator;
    struct timer timer;
    uint64_t read_at;      /* When a mark was last read in turn, in milliseconds. */
    uint64_t ring_version; /* That for which the marks were read. */
    size_t reads;
    size_t next[2]; /* Where to go on among all servers, and among those that are not complete. */
    uint64_t copy_due; /* When the next key of a backlog may be copied, in nanoseconds. */
};

void fill_watch_init(struct fill_watch *watch, struct replicator *replicator);

/* Call on the worker's thread at the start, and when the topology or a server's state changes. */
void fill_watch_run(struct fill_watch *watch);

void fill_watch_stop(struct fill_watch *watch);
