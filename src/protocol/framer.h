/*
 * Cuts a client's byte stream into commands with their values. Pure: frames point into the input.
 *
 * After a bad command it discards whatever belongs to that command, so that the client gets one
 * error and its value is never run as commands.
 */
#pragma once

#include "protocol/command.h"

struct framer_limits {
    size_t line_length;
    size_t value_size;
    size_t waiting_bytes; /* memory that an unfinished command may occupy right now */
};

struct discard {
    uint64_t bytes;
    bool through_newline; /* after those bytes, unless the last of them was one */
};

/* Start from zero. */
struct framer {
    struct discard discard;
    size_t searched; /* leading bytes of the input known to hold no newline */
    size_t needed;   /* the length of the command that is waiting for its value */
};

struct frame {
    struct command command;
    struct slice value; /* with its terminator */
    size_t length;      /* input bytes that the frame covers */
    bool evicts;        /* a refused store, whose key must lose its old value */
    struct discard discard;
};

/* Returns how many leading bytes of `input` to throw away before framer_peek(). */
size_t framer_skip(struct framer *framer, struct slice input);

/* False if more input is needed. Gives the same frame until framer_accept(). */
bool framer_peek(struct framer *framer, const struct framer_limits *limits, struct slice input,
                 struct frame *frame);

/* The caller then removes `frame->length` bytes from its input. */
static inline void framer_accept(struct framer *framer, const struct frame *frame)
{
    *framer = (struct framer){.discard = frame->discard};
}
