/*
 * The data of one client connection, which the other modules in this folder work on, all on its
 * worker's thread. A client frees itself once it is closed and none of its requests is in flight.
 *
 *     input -> login.h -> commands.h -> [ pipeline of reply slots ] -> replies.h -> output
 *                                           |                 ^
 *                                           `--> routing/ ----'
 */
#pragma once

#include "net/stream.h"
#include "protocol/framer.h"
#include "routing/request.h"

/* All the clients of one worker, which owns this. */
struct clients {
    struct router *router;
    struct list all;
    struct list newcomers; /* Those that are not let in yet; the oldest is first. */
    size_t newcomer_count;
};

/* The keys of a retrieval that are still at the start of the input. */
struct key_cursor {
    size_t keys_length; /* It is 0 when there are none. */
    size_t tail_length; /* The length of the rest of their line. */
    enum verb verb;
    int32_t exptime;
};

struct client {
    struct stream stream;
    struct thread_context *thread;
    struct clients *owner;
    struct scope *scope;
    struct counters *traffic; /* This worker's set for that scope. */
    struct list node;
    struct task service;
    struct list newcomer_node;
    uint64_t connected_at; /* In milliseconds, like `leaving_since`. */
    uint64_t leaving_since;
    uint8_t failed_logins;

    struct framer framer;
    struct key_cursor cursor;
    bool stalled;     /* Its input waits for room, and so does the socket. */
    bool input_ended; /* Nothing more will be read. */
    bool is_flushing; /* It counts in the cluster's `flushes_running`. */

    struct pipeline pipeline;
    struct buffer group_error; /* The first error in the group of replies that is going out. */
    size_t held;               /* The bytes of its requests and of their waiting replies. */
    size_t typical_value;      /* The size of the largest of its recent values. */
    uint32_t queued;
    uint32_t queued_fetches;
    uint32_t in_flight;
    uint32_t dropped_values;
    uint64_t moved_at_review; /* The bytes that its socket had moved at the last hoarding check. */
};

static inline void client_wake(struct client *client)
{
    loop_defer(&client->thread->loop, &client->service);
}
