/*
 * A blocking connection that is read line by line, for key dumps, for discovery and for `mcring
 * ping`. It runs a private loop while it waits. The caller owns it, and must not move it.
 */
#pragma once

#include <stdatomic.h>

#include "net/address.h"
#include "net/stream.h"

struct line_stream {
    struct loop loop;
    _Atomic ptrdiff_t buffer_bytes;
    struct stream stream;
    uint64_t timeout; /* For each wait, in milliseconds. */
    /* If set, it is called every few milliseconds of a wait, which ends if it returns false. */
    bool (*keeps_waiting)(void *context);
    void *context;
    bool has_failed;
    struct problem problem; /* Says why, after a failure. */
};

/* On failure too the caller must call line_stream_close(). */
bool line_stream_open(struct line_stream *lines, const struct endpoint *endpoint,
                      struct tls_choice tls, uint64_t timeout);
void line_stream_close(struct line_stream *lines);

/* The text must be short. It goes out while the answer is awaited. */
__attribute__((format(printf, 2, 3))) bool line_stream_printf(struct line_stream *lines,
                                                              const char *format, ...);

/* `*line` lacks its terminator, and lasts until the next call. */
bool line_stream_read(struct line_stream *lines, struct slice *line);

/* Waits until `stream.input` has grown. The caller must limit how large it gets. */
bool line_stream_read_more(struct line_stream *lines);
