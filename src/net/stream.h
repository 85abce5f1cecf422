/*
 * A non-blocking connection with an input and an output buffer. It uses plain events and its own
 * reads, because libevent's bufferevents read 4 KB at a time. While idle it holds no buffer.
 */
#pragma once

#include "net/buffer.h"
#include "net/loop.h"

enum stream_status {
    STREAM_MOVED,   /* some bytes were transferred */
    STREAM_BLOCKED, /* none were, for now */
    STREAM_ENDED,   /* the peer will send no more */
    STREAM_FAILED,  /* errno says why */
};

struct stream {
    struct loop *loop;
    struct buffer input;
    struct buffer output;
    uint64_t bytes_read;
    uint64_t bytes_written;
    struct event readable;
    struct event writable;
    int descriptor; /* -1 when closed */
    bool reading;
    bool congested; /* output is waiting for the socket to drain */
};

/* Leaves the stream closed. */
void stream_init(struct stream *stream, struct loop *loop);

/* Takes ownership of `descriptor` and starts reading. `on_writable` follows congestion only. */
void stream_open(struct stream *stream, int descriptor, event_callback_fn on_readable,
                 event_callback_fn on_writable, void *context);

static inline bool stream_is_open(const struct stream *stream)
{
    return stream->descriptor >= 0;
}

/* Drops both buffers and hands the descriptor to the caller; -1 if the stream was closed. */
int stream_detach(struct stream *stream);
void stream_close(struct stream *stream);

void stream_set_reading(struct stream *stream, bool reading);

/* One read of at most `most` bytes. Call stream_settle_input() after consuming what is usable. */
enum stream_status stream_read(struct stream *stream, size_t most);

static inline void stream_settle_input(struct stream *stream)
{
    buffer_shrink(&stream->input, &stream->loop->blocks);
}

static inline void stream_queue(struct stream *stream, struct slice bytes)
{
    buffer_append(&stream->output, &stream->loop->blocks, bytes);
}

/* How many of the bytes written the peer has acknowledged. Costs a system call. */
uint64_t stream_bytes_delivered(const struct stream *stream);

/* One write of the queued output. */
enum stream_status stream_flush(struct stream *stream);

/*
 * Like queueing `body` and `tail` and flushing, but copies only what the socket does not take. A
 * failure shows at the next stream_flush().
 */
void stream_send(struct stream *stream, struct slice body, struct slice tail);
