/*
 * A framer cuts a client's byte stream into commands with their values. Each client connection owns
 * one, on its worker's thread. It does no I/O, and frames point into the input.
 *
 * After a bad command it discards whatever belongs to that command, so that the client gets one
 * error and its value is never run as commands.
 */
#pragma once

#include "protocol/command.h"

struct framer_limits {
    size_t line_length;
    size_t value_size;
    size_t waiting_bytes; /* An unfinished command may occupy this much memory right now. */
};

struct discard {
    uint64_t bytes;
    bool through_newline; /* After `bytes`, discard through a newline, unless they end in one. */
};

/* A framer starts out zeroed. */
struct framer {
    struct discard discard;
    size_t searched; /* This many leading bytes of the input are known to hold no newline. */
    size_t needed;   /* The command that is waiting for its value has this length in all. */
};

struct frame {
    struct command command;
    struct slice value; /* The value includes its terminator. */
    size_t length;      /* The frame covers this many bytes of input. */
    bool evicts;        /* A store was refused, and its key must lose its old value. */
    struct discard discard;
};

/* Returns how many leading bytes of `input` to throw away before framer_peek(). */
size_t framer_skip(struct framer *framer, struct slice input);

/* Returns false if more input is needed. Gives the same frame until framer_accept(). */
bool framer_peek(struct framer *framer, const struct framer_limits *limits, struct slice input,
                 struct frame *frame);

/* The caller then removes `frame->length` bytes from its input. */
static inline void framer_accept(struct framer *framer, const struct frame *frame)
{
    *framer = (struct framer){.discard = frame->discard};
}
