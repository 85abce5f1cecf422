/*
 * A thread that empties the former layouts: for each of their servers it takes the lease, lists the
 * keys that belong elsewhere, has a worker move them, and lists again until none is left.
 */
#pragma once

#include "cluster/listing.h"
#include "proxy/worker.h"

enum source_state {
    SOURCE_WAITING, /* for its turn, its lease or a server that is down */
    SOURCE_LISTING,
    SOURCE_MOVING,
    SOURCE_BLOCKED, /* it forbids listing */
    SOURCE_DONE,
    SOURCE_GIVEN_UP, /* removed, and dead or blocked: it may still hold items */
};

struct source {
    size_t server; /* an index into the mover's topology */
    _Atomic enum source_state state;
    uint64_t since;       /* its own clock when this mover first reached it; see lease.h */
    uint64_t last_usable; /* milliseconds; from here on, all belongs to the thread */
    uint64_t next_attempt;
    struct share share;  /* that is next */
    bool has_failures;   /* in this pass */
    bool is_unreachable; /* and the log has said why */
};

struct mover {
    struct topology *topology; /* one reference */
    struct commons *commons;
    struct worker *worker;
    uint64_t change; /* the same on every proxy that has the same layouts */
    struct source *sources;
    size_t source_count;
    uint64_t window;
    uint64_t moved_on_demand; /* the count after its last haul */
    _Atomic uint64_t rate;
    _Atomic bool cancelled;
    void (*ended)(void *context); /* on the mover's thread, as its last act */
    void *context;
    pthread_t thread;
};

/* A hash of what decides where the keys of `topology` were and are. */
uint64_t mover_change_of(const struct topology *topology);

/* `worker` must run until mover_join(). NULL, with errno set, if no thread can be had. */
struct mover *mover_start(struct commons *commons, struct worker *worker,
                          void (*ended)(void *context), void *context);

/* Waits for the thread, which ends when every source is dealt with or `cancelled` is set. */
void mover_join(struct mover *mover);
void mover_free(struct mover *mover);

const char *source_state_name(enum source_state state);
