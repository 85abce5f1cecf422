/*
 * Pairs the replies on one server connection with the messages that were written to it, and checks
 * that each reply fits the oldest of them. A link (proxy/link.h) has one, on its own thread. It
 * holds messages but does not own them.
 */
#pragma once

#include "base/problem.h"
#include "proxy/resync.h"

enum matcher_state {
    MATCHER_IN_STEP,
    MATCHER_SCANNING,  /* the input is kept until `version` is answered; see proxy/resync.h */
    MATCHER_REPLAYING, /* that input */
};

struct matcher;

/* `reply` is borrowed. It is NULL for a retrieval that missed, or a quiet `ma`. */
typedef void matcher_callback(struct matcher *matcher, struct message *message,
                              const struct reply *reply);

struct matcher {
    struct message_queue awaiting;
    struct message_queue unanswered; /* their replies were lost; the link sends them again */
    matcher_callback *answer;
    matcher_callback *statistic; /* gets each STAT line of a `stats`, which stays in `awaiting` */
    size_t value_limit;
    size_t discarding; /* bytes left of a value past that limit */
    uint32_t closing;  /* REPLY_BIT of the line that must come next and is nobody's reply, or 0 */
    enum matcher_state state;
    struct resync resync;
};

enum matcher_status {
    MATCHER_WAITS,
    MATCHER_WANTS_VERSION, /* send `version`, and nothing else until it is in step again */
    MATCHER_GAVE_UP,       /* on finding its place again, which is no fault of the server's */
    MATCHER_BAD_REPLY,
};

/* Forgets the connection and its messages. Also initialises one whose callbacks are set. */
void matcher_reset(struct matcher *matcher);

/* Consumes the replies in `input`. After the last two statuses, `problem` is set. */
enum matcher_status matcher_read(struct matcher *matcher, struct buffer *input,
                                 struct problem *problem);
