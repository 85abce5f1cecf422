/*
 * What this proxy knows of whether one server has all its copies. Each server owns one of these.
 * One worker reads the server's fill mark into it (replication/fill_watch.h), and any thread may
 * doubt that or add to the backlog.
 *
 * The *backlog* has the keys that this proxy has just deleted from the server because of hints.
 * Copying those few back is much cheaper than a refill, which lists the keys of every server. It
 * also has the keys whose commands were lost there, and on which the replicas may therefore differ.
 */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

#include "base/slice.h"

#define LONGEST_BACKLOG 10000

enum fill_state {
    FILL_UNKNOWN,
    FILL_COMPLETE,
    FILL_NEEDED,
    FILL_RUNNING, /* Some proxy holds the lease of a refill on it. */
    FILL_WAITING, /* Its refill waits for a server that is down or cannot list its keys. */
    FILL_BACKLOG, /* Some proxy is copying its backlog back. */
};

struct fill {
    _Atomic uint32_t doubts;
    _Atomic uint32_t doubts_settled; /* What `doubts` was when the mark was last asked for. */
    _Atomic enum fill_state state;
    _Atomic bool was_disrupted; /* It has failed since its mark last said that it is complete. */
    _Atomic bool is_target;     /* This proxy's refill copies to it. */
    _Atomic bool must_unmark;   /* The backlog has lost keys, so the mark is to be cleared. */
    _Atomic bool is_announced;  /* The mark says that this proxy has a backlog. */
    _Atomic uint64_t
        refused_until;            /* It has no room for a mark, so no refill is tried till then. */
    _Atomic uint64_t refilled_at; /* When this proxy last refilled it only for lack of its mark. */
    _Atomic uint32_t unfinished;  /* The backlog's keys, and the messages that are out for it. */

    pthread_mutex_t mutex;
    char *backlog; /* Each key is followed by a byte with its length. */
    size_t length;
    size_t capacity;

    bool is_being_read; /* This and the rest belong to the worker. */
    uint32_t doubts_asked;
    enum fill_state found;
    uint64_t renewed_at; /* When the backlog was last shown to be alive, in milliseconds. */
    uint64_t retry_at;   /* When the backlog may go on after a failure, in milliseconds. */
};

void fill_init(struct fill *fill);
void fill_destroy(struct fill *fill);

/* Makes the state unknown until the mark has been read again. */
static inline void fill_doubt(struct fill *fill)
{
    fill->doubts++;
}

static inline enum fill_state fill_state(const struct fill *fill)
{
    return fill->doubts_settled == fill->doubts ? fill->state : FILL_UNKNOWN;
}

static inline bool fill_has_backlog(const struct fill *fill)
{
    return fill->unfinished > 0 || fill->must_unmark || fill->is_announced;
}

void fill_add_to_backlog(struct fill *fill, struct slice key);

/* Returns an empty key if there is none. The caller lowers `unfinished` when it is done with it. */
struct slice fill_take_from_backlog(struct fill *fill, char storage[UINT8_MAX]);
