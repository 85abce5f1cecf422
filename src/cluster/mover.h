/*
 * A thread that empties the former layouts: for each of their servers it takes the lease, lists the
 * keys that belong elsewhere, has a worker move them, and lists again until none is left.
 *
 * A server that cannot be emptied is dealt with after `migration_window`. If it was removed, it is
 * given up. If it stays, it gets a leftover mark (protocol/release.h), which keeps what is left on
 * it from ever being served.
 */
#pragma once

#include "cluster/transfer.h"

enum source_state {
    SOURCE_WAITING, /* for its turn, its lease or a server that is down */
    SOURCE_LISTING,
    SOURCE_MOVING,
    SOURCE_BLOCKED, /* it forbids listing, or its keys cannot be moved */
    SOURCE_DONE,
    SOURCE_GIVEN_UP, /* it may still hold items, so must be flushed before it serves again */
};

struct source {
    size_t server; /* an index into the mover's topology */
    _Atomic enum source_state state;
    /* From here on, all belongs to the thread. Times are in milliseconds. */
    uint64_t since; /* its own clock when this mover first reached it; see lease.h */
    uint64_t last_reached;
    uint64_t last_progress; /* or the last good reason to wait */
    uint64_t last_listed;
    uint64_t next_attempt;
    uint64_t marked_at; /* when it was seen to have this ring's leftover mark; or 0 */
    uint64_t keys_left; /* by the last listing */
    unsigned listings;
    unsigned empty_listings; /* in a row */
    unsigned vain_passes;    /* in a row */
    unsigned share_passes;
    struct share share;      /* that is next */
    struct problem obstacle; /* why it is, or was last, blocked */
    bool walks_lru;          /* see struct listing */
    bool is_unreachable;     /* and the log has said why */
    bool has_refused_lease;  /* likewise */
};

struct mover {
    struct topology *topology; /* one reference */
    struct commons *commons;
    struct transfer transfer; /* has the rate, and cancels the mover */
    uint64_t change;          /* the same on every proxy that has the same layouts */
    struct source *sources;
    size_t source_count;
    uint64_t window;
    uint32_t lease_owner;
    void (*ended)(void *context); /* on the mover's thread, as its last act */
    void *context;
    pthread_t thread;
};

/* `worker` must run until mover_join(). NULL, with errno set, if no thread can be had. */
struct mover *mover_start(struct commons *commons, struct worker *worker,
                          void (*ended)(void *context), void *context);

/* Waits for the thread, which ends when every source is dealt with or it is cancelled. */
void mover_join(struct mover *mover);
void mover_free(struct mover *mover);

const char *source_state_name(enum source_state state);
