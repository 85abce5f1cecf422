/*
 * The data of one client connection, which the other modules in this folder work on, all on its
 * worker's thread. A client frees itself once it is closed and none of its requests is in flight.
 *
 *     input -> login.h -> commands.h -> [ pipeline of reply slots ] -> replies.h -> output
 *                                           |                 ^
 *                                           `--> routing/ ----'
 *
 * A binary client's requests pass through binary_commands.h, and its replies binary_replies.h.
 */
#pragma once

#include "client/binary_state.h"
#include "client/storage_stats.h"
#include "mirror/mirrors.h"
#include "net/stream.h"
#include "protocol/framer.h"
#include "routing/miss_waits.h"
#include "routing/request.h"

/* The last result of client/offer.h. */
struct offer {
    const struct scope *scope;
    uint64_t topology_version;
    uint64_t found_at; /* In milliseconds. */
    uint64_t number;
    bool is_complete; /* Every server in service has said what it is. */
};

/* All the clients of one worker, which owns this. */
struct clients {
    struct router *router;
    struct mirrors *mirrors;
    struct miss_waits miss_waits;
    struct list all;
    struct list newcomers; /* Those that are not let in yet; the oldest is first. */
    size_t newcomer_count;
    struct offer offer;
    struct storage_stats storage_stats;
    uint32_t slow_noted_at; /* When a request was last put in the slow log, by loop_tick(). */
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
    struct binary_state binary;
    struct listing *listing; /* It is NULL unless one is under way. */
    uint64_t stats_asked_at; /* In nanoseconds, while a `stats` waits for the servers. */
    uint64_t bytes_counted;  /* Those of its output that are in `traffic`. */
    bool is_dismissed;       /* The command that is being taken is its last. */
    bool stalled;            /* Its input waits for room, and so does the socket. */
    bool input_ended;        /* Nothing more will be read. */
    bool is_flushing;        /* It counts in the cluster's `flushes_running`. */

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

#define WORTH_A_WRITE (32 * KIB)

/*
 * Adds both to the client's output. A large `text` is written from where it is, if possible.
 * splice() would spare two copies, but its further system calls cost more than those do.
 */
static inline void client_write(struct client *client, struct slice text, struct slice ending)
{
    if (text.length >= WORTH_A_WRITE) {
        stream_send(&client->stream, text, ending);
    } else {
        stream_queue(&client->stream, text);
        stream_queue(&client->stream, ending);
    }
}
