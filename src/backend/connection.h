/*
 * One pipelined connection to a server, which connects on demand and writes once in each pass of
 * its loop. Workers, monitors and the mover each own theirs, and use them on their own thread. It
 * holds messages but does not own them, and joins four parts:
 *
 *     connection_send -> send_queue.h -> (written) -> matcher.h -> message_finish
 *                        handshake.h comes before the first write, and watchdog.h times the replies
 *
 * A command that the server would not understand is answered here and never sent. Above a
 * connection, the CAS tokens of clients' messages are those that clients see (protocol/cas.h).
 */
#pragma once

#include "backend/handshake.h"
#include "backend/matcher.h"
#include "backend/send_queue.h"
#include "backend/watchdog.h"

struct connection_failure {
    struct problem cause;
    enum counter kind; /* COUNTER_CONNECTIONS_LOST, COUNTER_TIMEOUTS or COUNTER_BAD_REPLIES. */
    bool went_stale;   /* The connection died while idle, so the server itself may be well. */
    bool is_forgiven;  /* The connection went stale, or failure_limit is not reached yet. */
    bool is_silent;    /* A new connection could not be made, or its `version` got no answer. */
};

struct connection;

/*
 * It must call connection_abandon(), and must not free the connection. If `failure` is NULL, the
 * connection ended while it was idle, and nothing need be done.
 */
typedef void connection_callback(struct connection *connection,
                                 const struct connection_failure *failure);

struct connection {
    struct stream stream;
    struct server *server;
    connection_callback *failed;
    struct histogram *latencies; /* The owner may set this. */
    /*
     * The owner may set this too. It is called before each write, and may hold the connection. It
     * returns a time; if the write ends after that, the connection fails.
     */
    uint64_t (*will_write)(struct connection *connection);
    struct send_queue queue;
    struct matcher matcher;
    struct task flush;
    struct timer tick;
    struct watchdog watchdog;
    const struct message *timed; /* The message whose round trip is being measured, or NULL. */
    uint64_t timed_since;
    struct round_trips round_trips;
    uint64_t read_when_idle;
    uint32_t ready_at;    /* When its last hold or handshake ended, by loop_tick(). */
    bool is_rarely_used;  /* The owner may set this, so that no tick wakes the thread needlessly. */
    bool carries_batches; /* The owner may set this, so that each reply restarts the timeout. */
    bool awaits_stats;    /* Those of a survey. */
    bool is_held;
    bool is_stalled; /* The next message waits for something to be read. */
    struct handshake handshake;
};

/* `server` is borrowed. */
void connection_init(struct connection *connection, struct loop *loop, struct server *server,
                     connection_callback *failed);
void connection_configure(struct connection *connection, uint64_t timeout, uint64_t failure_limit,
                          size_t value_limit);

/* The message never finishes before this returns. */
void connection_send(struct connection *connection, struct message *message);

/* While it is held, a connection queues messages without writing or timing them. */
void connection_hold(struct connection *connection, bool is_held);

static inline bool connection_is_idle(const struct connection *connection)
{
    return connection->queue.messages.first == NULL && connection->matcher.awaiting.first == NULL;
}

/* Whether a failure now says nothing of how the server would treat a request. */
bool connection_blames_survey(const struct connection *connection);

/*
 * Returns every unanswered message in order, with `was_sent` set, and leaves the connection as new.
 * The socket goes to `*descriptor` (-1 if there was none), or is reset if that is NULL.
 */
struct message *connection_abandon(struct connection *connection, int *descriptor);

/* Abandons the connection, and finishes its messages with `outcome`. */
void connection_close(struct connection *connection, enum outcome outcome);
