/*
 * A *fill mark* is an item that says whether its server has the copies that it should. A restart or
 * a flush removes it, and that is how any proxy can tell that the server needs a refill. It is
 * pure, so any thread may use it, and it treats a value as hostile.
 *
 * The value has words that each start with a letter: the rings under which the server is complete,
 * and the progress of a refill. A proxy appends a `+` before hints delete keys that it will copy
 * back, and a `-` afterwards. A value that cannot be read counts as a refill that has not begun.
 */
#pragma once

#include "protocol/item.h"

#define FILL_MARK_MOST_SERVERS 4096
#define FILL_MARK_LIMIT (FILL_MARK_MOST_SERVERS + 240)

#define BACKLOG_BEGINS " +\r\n"
#define BACKLOG_ENDS " -\r\n"

struct fill_mark {
    uint64_t complete[2]; /* The ids of the last two rings under which it had all copies, or 0. */
    size_t backlogs;      /* The `+` that no `-` has followed. */
    bool has_signs;
    bool awaits_servers; /* All that is left is on servers that were down. */
    uint64_t not_before; /* The Unix time before which another attempt is pointless, or 0. */
    uint64_t began;      /* A Unix time. */
    uint64_t ring;       /* The rest holds only for this ring, whose servers it numbers. */
    uint64_t source;     /* The keys of this server are done up to the hash `position`. */
    uint64_t position;
    struct slice done; /* It has a 1 for each server whose keys are done, and a 0 for the others. */
};

struct fill_key {
    char text[sizeof OWN_KEY_PREFIX "backlog:" + 16];
};

/* `owner` keeps deployments that share a server apart. One proxy at a time holds the lease. */
struct fill_key fill_mark_key(uint64_t owner);
struct fill_key fill_lease_key(uint64_t owner);

/* This item lives for a few seconds after the last sign of life from a proxy with a backlog. */
struct fill_key fill_backlog_key(uint64_t owner);

/* Two rings are kept, since proxies without a fleet may have either during a rollout. */
static inline bool fill_mark_covers(const struct fill_mark *mark, uint64_t ring)
{
    return mark->complete[0] == ring || mark->complete[1] == ring;
}

/* `hit` is the reply to a `get`, and the result points into it. */
struct fill_mark fill_mark_parse(const struct reply *hit);

/* Returns the value, with its terminator. */
struct slice fill_mark_put(char out[FILL_MARK_LIMIT], const struct fill_mark *mark);
