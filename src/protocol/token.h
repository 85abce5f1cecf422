/* Splitting a line, and reading its numbers, exactly as memcached does. */
#pragma once

#include <stdint.h>

#include "base/slice.h"

#define KEY_MAX_LENGTH 250

static inline struct slice token_skip_spaces(struct slice text)
{
    while (text.length > 0 && text.data[0] == ' ')
        text = slice_after(text, 1);
    return text;
}

/* Removes the next token from `rest`; empty at the end. Only spaces separate tokens. */
static inline struct slice token_next(struct slice *rest)
{
    struct slice text = token_skip_spaces(*rest);
    const char *space = memchr(text.data, ' ', text.length);
    size_t length = space != NULL ? (size_t)(space - text.data) : text.length;
    *rest = slice_after(text, length);
    return (struct slice){text.data, length};
}

static inline char *token_put(char *out, struct slice token)
{
    *out = ' ';
    return slice_put(out + 1, token);
}

/* False for a key that only base64 can express. */
static inline bool token_can_hold(struct slice key)
{
    return !memchr(key.data, ' ', key.length) && !memchr(key.data, '\n', key.length) &&
           !memchr(key.data, '\0', key.length);
}

bool token_unsigned(struct slice token, uint64_t *number);
bool token_signed(struct slice token, int64_t *number);

/* A lifetime. Like memcached, this reads 64 bits and keeps 32. */
bool token_exptime(struct slice token, int32_t *exptime);
