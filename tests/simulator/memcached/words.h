/*
 * These functions read the words of a command line as memcached does. They share no code with the
 * proxy's parser, so that a fault in that cannot hide behind the same fault here.
 */
#pragma once

#include <stdint.h>

#include "base/slice.h"

#define LONGEST_KEY 250

/* Removes the first word from `rest`. The word is empty if there is none. */
static inline struct slice word_take(struct slice *rest)
{
    const char *start = rest->data, *end = slice_end(*rest);
    while (start < end && *start == ' ')
        start++;
    const char *after = start;
    while (after < end && *after != ' ')
        after++;
    *rest = slice_between(after, end);
    return slice_between(start, after);
}

/* A number may have white space and a sign before it, and anything after further white space. */
bool word_to_unsigned(struct slice word, uint64_t *number);

/* A number that needs more than 32 bits is cut. */
bool word_to_signed(struct slice word, int32_t *number);

/* `out` needs as much room as `word` has. The result is empty if `word` is not base64. */
struct slice word_from_base64(struct slice word, char *out);

/* Returns the position after what it has written. */
char *word_put_base64(char *out, struct slice bytes);
