/*
 * A stream is a non-blocking connection with an input and an output buffer. Every client and server
 * connection embeds one, and uses it on its loop's thread only. It does its own reads, because
 * libevent's bufferevents read 4 KB at a time. While idle it holds no buffer.
 *
 * With TLS, the buffers and the counts are still those of the plain bytes. Output waits, as if
 * congested, until the handshake is done.
 */
#pragma once

#include "net/buffer.h"
#include "net/loop.h"
#include "net/tls.h"

enum stream_status {
    STREAM_MOVED,   /* Some bytes were transferred. */
    STREAM_BLOCKED, /* No bytes can be transferred for now. */
    STREAM_ENDED,   /* The peer will send no more. */
    STREAM_FAILED,  /* The caller should pass errno to stream_explain(). */
};

struct stream {
    struct loop *loop;
    struct buffer input;
    struct buffer output;
    uint64_t bytes_read;
    uint64_t bytes_written;
    struct event readable;
    struct event writable;
    struct tls *tls; /* A connection without TLS has NULL. */
    int descriptor;  /* A closed stream has -1. */
    bool reading;
    bool writing;
    bool congested; /* Output is waiting for the socket to drain. */
};

/* Leaves the stream closed. */
void stream_init(struct stream *stream, struct loop *loop);

/* Takes over `descriptor` and starts reading. `on_writable` runs only after congestion. */
void stream_open(struct stream *stream, int descriptor, struct tls_choice tls,
                 event_callback_fn on_readable, event_callback_fn on_writable, void *context);

static inline bool stream_is_open(const struct stream *stream)
{
    return stream->descriptor >= 0;
}

static inline bool stream_is_encrypted(const struct stream *stream)
{
    return stream->tls != NULL;
}

/* Returns false during a TLS handshake. */
static inline bool stream_is_ready(const struct stream *stream)
{
    return stream->tls == NULL || stream->tls->state != TLS_HANDSHAKING;
}

/* Describes errno `error`, or the stream's end if that is 0. Returns whether TLS is at fault. */
bool stream_explain(const struct stream *stream, int error, struct problem *problem);

/* Drops both buffers and hands the descriptor to the caller. Returns -1 if already closed. */
int stream_detach(struct stream *stream);
void stream_close(struct stream *stream);

void stream_set_reading(struct stream *stream, bool reading);

/* Reads once, at most `most` bytes. Run stream_settle_input() after consuming what is usable. */
enum stream_status stream_read(struct stream *stream, size_t most);

static inline void stream_settle_input(struct stream *stream)
{
    buffer_shrink(&stream->input, &stream->loop->blocks);
}

static inline void stream_queue(struct stream *stream, struct slice bytes)
{
    buffer_append(&stream->output, &stream->loop->blocks, bytes);
}

/* Returns how many bytes may have left, which under TLS can be more than `bytes_written`. */
static inline uint64_t stream_bytes_released(const struct stream *stream)
{
    return stream->bytes_written + (stream->tls != NULL ? stream->tls->covered : 0);
}

/* Returns how many of the bytes written the peer has acknowledged. Costs a system call. */
uint64_t stream_bytes_delivered(const struct stream *stream);

/* Writes once from the queued output. */
enum stream_status stream_flush(struct stream *stream);

/*
 * Sends the queued output, `body` and `tail`, and copies only what the socket does not take. The
 * caller must still run stream_flush() later, which shows a failure and under TLS does the sending.
 */
void stream_send(struct stream *stream, struct slice body, struct slice tail);
