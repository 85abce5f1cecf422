/*
 * A slice is a view of bytes that somebody else owns, and is not NUL-terminated. Every module
 * passes text around in this form, on any thread.
 */
#pragma once

#include <stdbool.h>
#include <string.h>

#include "base/array.h"

struct slice {
    const char *data;
    size_t length;
};

#define SLICE(literal) ((struct slice){"" literal, sizeof(literal) - 1})

/* Initialises a slice in a static table, where SLICE() is not a constant. */
#define SLICE_INIT(text)       \
    {                          \
        text, sizeof(text) - 1 \
    }

static inline struct slice slice_of(const char *text)
{
    return (struct slice){text, strlen(text)};
}

static inline struct slice slice_between(const char *start, const char *end)
{
    return (struct slice){start, (size_t)(end - start)};
}

static inline const char *slice_end(struct slice text)
{
    return text.data + text.length;
}

/* Returns everything after the first `count` bytes, which must exist. */
static inline struct slice slice_after(struct slice text, size_t count)
{
    return (struct slice){text.data + count, text.length - count};
}

static inline bool slice_starts_with(struct slice text, struct slice prefix)
{
    return text.length >= prefix.length && memcmp(text.data, prefix.data, prefix.length) == 0;
}

static inline bool slice_equal(struct slice left, struct slice right)
{
    /* Keys tend to have one length and differ at the end, so this saves most calls of memcmp. */
    return left.length == right.length &&
           (left.length == 0 || (slice_end(left)[-1] == slice_end(right)[-1] &&
                                 memcmp(left.data, right.data, left.length) == 0));
}

/* Copies `text` to `out` and returns the position after it. */
static inline char *slice_put(char *out, struct slice text)
{
    memcpy(out, text.data, text.length);
    return out + text.length;
}
