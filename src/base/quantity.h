/*
 * These pure functions read and write numbers, durations and sizes as people write them. Settings
 * and messages for the operator use them, on any thread, and the results are plain values.
 */
#pragma once

#include <stdint.h>

#include "base/problem.h"
#include "base/slice.h"

enum quantity_kind {
    QUANTITY_COUNT,
    QUANTITY_DURATION, /* The value is in milliseconds. */
    QUANTITY_SIZE,     /* The value is in bytes. */
    QUANTITY_WEIGHT,   /* The value is in millionths. */
};

struct quantity_range {
    enum quantity_kind kind;
    uint64_t least;
    uint64_t most;
};

struct quantity_text {
    char text[48];
};

bool quantity_parse(struct slice text, const struct quantity_range *range, uint64_t *value,
                    struct problem *problem);

/* Returns the shortest exact spelling, which quantity_parse() accepts. */
struct quantity_text quantity_format(enum quantity_kind kind, uint64_t value);

/* Returns a rounded length of time, such as "45s" or "3h". */
struct quantity_text quantity_span(double seconds);
