/*
 * One pipelined connection to a server: the only way in which mcring sends a request. It connects
 * on demand (proxy/handshake.h), writes once per loop pass, merges single gets into one line, and
 * times the replies, which proxy/matcher.h reads. A command that the server would not understand is
 * answered here and never sent. Above a link, CAS tokens are those that clients see
 * (protocol/cas.h).
 *
 *     link_send -> queued -> (written) -> awaiting -> handlers->reply
 *                    \______________________/______-> link_abandon, after handlers->failure
 *
 * It holds messages but does not own them.
 */
#pragma once

#include "proxy/handshake.h"
#include "proxy/matcher.h"
#include "proxy/watchdog.h"

struct link;

struct link_failure {
    struct problem cause;
    enum counter kind; /* COUNTER_CONNECTIONS_LOST, COUNTER_TIMEOUTS or COUNTER_BAD_REPLIES */
    bool went_stale;   /* while idle, so the server itself may be well */
    bool is_forgiven;  /* because of that, or because failure_limit is not reached yet */
    bool is_silent;    /* a new connection could not be made, or its `version` timed out */
};

/* None may destroy the link. */
struct link_handlers {
    /* `reply` is borrowed; NULL for a retrieval that missed or a quiet `ma`. */
    void (*reply)(struct link *link, struct message *message, const struct reply *reply);
    /* Must call link_abandon(). */
    void (*failure)(struct link *link, const struct link_failure *failure);
    /* Gets each STAT line of a `stats`. Only a link that sends those needs it. */
    void (*statistic)(struct link *link, const struct reply *reply);
    /* The connection ended while nothing was in flight. May be NULL. */
    void (*closed)(struct link *link);
};

struct link {
    struct stream stream;
    struct server *server;
    const struct link_handlers *handlers;
    struct message_queue queued;
    struct matcher matcher;
    struct message **reads; /* the start of the plain reads that end `queued`, or NULL */
    uint32_t read_count;
    struct task flush;
    struct timer tick;
    struct watchdog watchdog;
    const struct message *timed; /* the one whose round trip is being measured, or NULL */
    uint64_t timed_since;
    struct round_trips round_trips;
    uint64_t read_when_idle;
    uint32_t failures; /* since its last reply */
    uint32_t failure_limit;
    bool held;
    bool is_stalled; /* the next message waits for something to be read */
    struct handshake handshake;
};

/* `server` is borrowed. */
void link_init(struct link *link, struct loop *loop, struct server *server,
               const struct link_handlers *handlers);
void link_configure(struct link *link, uint64_t timeout, uint64_t failure_limit,
                    size_t value_limit);

void link_send(struct link *link, struct message *message);

/* While held, a link queues messages without writing or timing them. */
void link_hold(struct link *link, bool held);

static inline bool link_is_idle(const struct link *link)
{
    return link->queued.first == NULL && link->matcher.awaiting.first == NULL;
}

/*
 * Returns every unanswered message in order, with `was_sent` set, and leaves the link as new. The
 * connection goes to `*descriptor` (-1 if there was none), or is reset if that is NULL.
 */
struct message *link_abandon(struct link *link, int *descriptor);
