/*
 * One client connection. intake.c turns its input into requests, and delivery.c turns their
 * replies into its output, in order:
 *
 *     input -> intake -> [ first ... last ] -> delivery -> output
 *                            |  ^
 *                            v  |
 *                      router, upstreams
 *
 * A client frees itself, from its task, once it is closed and no link holds a request of its.
 */
#pragma once

#include "net/stream.h"
#include "protocol/framer.h"
#include "proxy/request.h"
#include "proxy/worker.h"

/* The keys of a retrieval that are still at the start of the input. */
struct key_cursor {
    size_t keys_length; /* 0 when there are none */
    size_t tail_length; /* the rest of their line */
    enum verb verb;
    int32_t exptime;
};

struct client {
    struct stream stream;
    struct worker *worker;
    struct list node;
    struct task service;
    struct list gate_node; /* in the worker's gate, until it is let in */
    uint64_t entered_at;   /* milliseconds, both */
    uint64_t leaving_since;
    uint8_t failed_logins;

    struct framer framer;
    struct key_cursor cursor;
    bool stalled;     /* its input waits for room, and so does the socket */
    bool input_ended; /* nothing more will be read */
    uint32_t epoch;   /* the worker's, when its requests in flight were routed */

    struct request *first;
    struct request *last;
    struct buffer group_error; /* the first error in the group being delivered */
    size_t held;               /* bytes of its requests and their waiting replies */
    size_t typical_value;      /* the largest of its recent values */
    uint32_t queued;
    uint32_t queued_fetches;
    uint32_t in_flight;
    uint32_t shelved;
    uint32_t transits;
    uint32_t waiting; /* transits that wait for an earlier request */
    uint32_t updates; /* transits for which a move may copy a value */
    bool is_flushing; /* and counted in the commons */
    uint32_t last_sequence;
    uint32_t last_write; /* the sequence number of its latest write */

    uint64_t moved_at_review;
};

/* Takes ownership of `descriptor`. */
void client_open(struct worker *worker, int descriptor, bool is_tls);

/* Drops the connection at once. Requests in flight still run; their replies are discarded. */
void client_close(struct client *client);

/* Takes what has arrived, reads no more, and closes once that is answered. */
void client_finish(struct client *client);

/* Closes a client that holds much memory and has hardly used its socket since the last call. */
void client_evict_if_hoarding(struct client *client);

static inline void client_wake(struct client *client)
{
    loop_defer(&client->worker->loop, &client->service);
}
