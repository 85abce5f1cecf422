/*
 * The decisions of a read whose key has several holders: which to ask next, what to make of its
 * reply, and whether a hit past the primary calls for a read repair. The router keeps this state
 * for each such read, on the worker's thread, and does the sending.
 */
#pragma once

#include "replication/warming.h"

/* Start from zero, with the first three fields set. */
struct read_through {
    struct replicator *replicator;
    struct warming *warming;
    enum read_reach reach;
    const struct holder *asked;
    const struct holder *chosen; /* The secondary that was asked before the primary, or NULL. */
    uint8_t next;                /* The index of the holder to ask after a miss. */
    bool has_asked_leftover;
};

/* Sets `asked` to the first holder to ask. Returns false if none can answer `message`. */
bool read_through_begin(struct read_through *read, const struct holders *holders,
                        const struct message *message);

enum read_verdict {
    READ_DELIVER,
    READ_ASK_NEXT,    /* Send the message to the holder that is now `asked`. */
    READ_UNDER_LOCK,  /* Submit it to the replicator, which first puts the item on the primary. */
    READ_ROUTE_AGAIN, /* The holders have changed since the read began. */
};

/*
 * Judges the reply of the holder that was asked, and may start a repair in the background. Unless
 * `are_current`, only the positions in `holders` are used, as its servers may be gone.
 */
enum read_verdict read_through_judge(struct read_through *read, const struct holders *holders,
                                     bool are_current, const struct message *message,
                                     const struct reply *reply);
