/*
 * Pairs the replies on one server connection with the messages that were written to it, and checks
 * that each reply fits the oldest of them. Each connection has one, on its own thread. It does no
 * I/O, and holds messages but does not own them.
 *
 *     IN_SYNC -- the server may have dropped replies --> SCANNING -- VERSION arrives --> REPLAYING
 *        ^--------------------------- that VERSION line is matched -------------------------'
 */
#pragma once

#include "backend/resync.h"
#include "base/problem.h"

enum matcher_state {
    MATCHER_IN_SYNC,
    MATCHER_SCANNING,  /* The input is kept until `version` is answered. See backend/resync.h. */
    MATCHER_REPLAYING, /* The input that was kept is being matched. */
};

struct matcher {
    struct message_queue awaiting;
    struct message_queue unanswered; /* Their replies were lost, so the owner sends them again. */
    /* Gets each message that leaves `awaiting` with an answer, as a message_callback would. */
    void (*matched)(struct matcher *matcher, struct message *message, const struct reply *reply);
    size_t value_limit;
    size_t discarding; /* The bytes that are left of a value past that limit. */
    uint32_t closing;  /* The REPLY_BITs of a line that must come next and answers nobody, or 0. */
    enum matcher_state state;
    struct resync resync;
};

enum matcher_status {
    MATCHER_WAITS,
    MATCHER_WANTS_VERSION, /* The owner must send `version`. */
    MATCHER_GAVE_UP,       /* It cannot find its place again, which is no fault of the server's. */
    MATCHER_BAD_REPLY,
};

/* Forgets the connection and its messages. It also initialises a matcher whose callback is set. */
void matcher_reset(struct matcher *matcher);

/* Consumes the replies in `input`. After the last two statuses, `problem` is set. */
enum matcher_status matcher_read(struct matcher *matcher, struct buffer *input,
                                 struct problem *problem);

/* A resent get goes alone, since a second failure would drop the replies in front of it. */
static inline bool matcher_may_take(const struct matcher *matcher, const struct message *next)
{
    const struct message *first = matcher->awaiting.first;
    return matcher->state == MATCHER_IN_SYNC &&
           (next->resends == 0 || first == NULL || (next->resends == 1 && first->resends > 0));
}

/* If no reply is due, expects the answer to a `version` that is no message, and returns true. */
bool matcher_expect_version(struct matcher *matcher);

bool matcher_awaits_write(const struct matcher *matcher);
