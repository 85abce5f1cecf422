/*
 * Makes a write that goes past a server known to the whole fleet, by adding its key to the journal
 * of that server's outage (protocol/fleet_items.h). Each worker owns one writer, and only its
 * thread uses it. The router and the replicator call it around such a write:
 *
 *     journal_begin()    appends the key, and then the caller sends the write
 *     journal_check()    reads the gate, and calls back
 *     journal_end()
 *
 * The key goes first, so that no copy on a stand-in lacks its hint if the proxy dies. The gate goes
 * last: a sweep shuts it before it reads the journal, so an open gate shows that the sweep will
 * find both the hint and the copy. If it is shut, or no outage is open yet, the key is journalled
 * once the control thread has opened one.
 */
#pragma once

#include "backend/segments.h"

/* Start from zero, with `backends` set. */
struct journal {
    struct backends *backends;
    struct segments segments;
    size_t writes;
    uint64_t used_at;
    uint64_t probed_at;
};

struct journal_write;

enum journal_result {
    JOURNAL_DONE,
    JOURNAL_LATE,   /* The key is journalled, but in an outage that began after the write. */
    JOURNAL_FAILED, /* The client must not be told that its command succeeded. */
};

typedef void journal_callback(void *context, enum journal_result result);

/* Whether a write to these holders needs the journal. */
bool journal_is_needed(const struct holders *holders);

/*
 * Whether such a write could be journalled at once. If not, the control thread is asked for
 * that.
 */
bool journal_is_ready(struct journal *journal, const struct holders *holders);

/* Whether one of them has just refused a gate, so that it is no use waiting. */
bool journal_lacks_room(const struct holders *holders);

/* Returns for how many milliseconds a write waits for its journal. */
uint64_t journal_patience(const struct pool_config *pool);

/*
 * The holders must be of `topology`, and stay pinned until the write has ended. `overwrites` says
 * that the write cannot prolong the life of a value that is there.
 */
struct journal_write *journal_begin(struct journal *journal, struct topology *topology,
                                    const struct holders *holders, struct slice key,
                                    bool overwrites);

/* Returns for how many seconds the write's value may live on a stand-in. */
uint32_t journal_lifetime(const struct journal_write *write);

/* After JOURNAL_FAILED, returns the holder that failed under the journal, or NULL if none did. */
const struct server *journal_lost_place(const struct journal_write *write);

/* The callback never runs before this returns. After it, a write may be checked again. */
void journal_check(struct journal_write *write, journal_callback *done, void *context);

/* The same, but a key whose outage has ended is not journalled again, and the result is late. */
void journal_check_only(struct journal_write *write, journal_callback *done, void *context);

/* Gives a write up, at any time. It gets no callback after this. */
void journal_end(struct journal_write *write);

/* Calls back, never at once, when each fleet's record has been restored on its servers. */
void journal_await_sync(struct journal *journal, journal_callback *done, void *context);

/* Call now and then. Once the worker has stopped and run its last tasks, it frees everything. */
void journal_trim(struct journal *journal);
