/*
 * A thread that empties the former layouts. For each of their servers, a *source*, it takes the
 * lease, dumps the keys, has a worker move those that belong elsewhere, and dumps again until none
 * is left. Outdated items of keys that a server gains go in the same way, so each server of a new
 * ring is a source too. The migration owns it; meanwhile it only reads states and sets the rate or
 * cancels.
 *
 *     WAITING --> LISTING --> MOVING --> WAITING, or LISTING again
 *                    |          `------> BLOCKED --> LISTING again, DONE or GIVEN_UP
 *                    `--> DONE, or BLOCKED
 *
 * A source that cannot be emptied is dealt with after `migration_window`. If it was removed, it is
 * given up. If it stays, it gets a leftover mark (protocol/release.h), which has it flushed if a
 * later change gives it keys.
 */
#pragma once

#include "migration/transfer.h"

enum source_state {
    SOURCE_WAITING, /* It waits for the mover, for its lease, or for a server that is down. */
    SOURCE_LISTING,
    SOURCE_MOVING,
    SOURCE_BLOCKED, /* It forbids key dumps, or its keys cannot be moved. */
    SOURCE_DONE,
    SOURCE_GIVEN_UP, /* It may still hold items, so it must be flushed before it serves again. */
};

struct source {
    const struct topology_server *entry; /* In the mover's topology. */
    _Atomic enum source_state state;
    bool only_gains; /* No former layout has it, so it is only searched for outdated items. */
    /* The rest belongs to the mover's thread. Times are in milliseconds. */
    uint64_t since; /* The server's own clock when this mover first reached it; see lease.h. */
    uint64_t last_reached;
    uint64_t last_progress; /* A good reason to wait counts as progress. */
    uint64_t window_ends;   /* In a fleet, by the proxy that first found it blocked; or 0. */
    uint64_t last_dumped;
    uint64_t next_attempt;
    uint64_t marked_at;   /* When it was seen to have this ring's leftover mark, or 0. */
    uint64_t keys_left;   /* By the last dump. */
    bool is_out_of_reach; /* That is why it was given up. */
    bool has_other_name;  /* It was removed, but its process stays in the pool. */
    unsigned dumps;
    unsigned empty_dumps_in_a_row;
    unsigned vain_passes_in_a_row;
    uint64_t position;       /* The `range_start` of the next dump. */
    struct problem obstacle; /* Why it is, or was last, blocked. */
    bool walks_lru;          /* See struct key_dump. */
    bool is_unreachable;     /* This and the next keep the log from repeating itself. */
    bool has_refused_lease;
};

struct mover {
    struct topology *topology; /* One reference. */
    struct cluster *cluster;
    struct transfer transfer; /* Its `cancelled` ends the mover. */
    uint64_t change;          /* It is the same on every proxy that has the same layouts. */
    struct source *sources;
    size_t source_count;
    uint64_t window;
    uint32_t lease_owner;
    void (*ended)(void *context); /* The mover's thread calls this as its last act. */
    void *context;
    pthread_t thread;
};

/* The replicator's worker must run until mover_join(). Returns NULL, with errno set, on failure. */
struct mover *mover_start(struct cluster *cluster, struct replicator *replicator,
                          void (*ended)(void *context), void *context);

/* Waits for the thread, which ends when every source is dealt with or it is cancelled. */
void mover_join(struct mover *mover);
void mover_free(struct mover *mover);

const char *source_state_name(enum source_state state);
