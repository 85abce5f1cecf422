/*
 * These pure functions split a line into tokens, and read numbers, meta flags and base64 as
 * memcached does. Any thread that reads protocol text uses them. Results point into the input.
 */
#pragma once

#include <stdint.h>

#include "base/slice.h"

#define KEY_MAX_LENGTH 250
/* memcached applies that limit to the encoded text. */
#define LONGEST_BASE64_KEY (KEY_MAX_LENGTH / 4 * 3)

static inline struct slice token_skip_spaces(struct slice text)
{
    while (text.length > 0 && text.data[0] == ' ')
        text = slice_after(text, 1);
    return text;
}

/* Removes and returns the next token, which is empty at the end. Only spaces separate tokens. */
static inline struct slice token_next(struct slice *rest)
{
    struct slice text = token_skip_spaces(*rest);
    /* Most meta flags are one letter, which is not worth a call. */
    const char *space = text.length <= 1      ? NULL
                        : text.data[1] == ' ' ? text.data + 1
                                              : memchr(text.data, ' ', text.length);
    size_t length = space != NULL ? (size_t)(space - text.data) : text.length;
    *rest = slice_after(text, length);
    return (struct slice){text.data, length};
}

static inline char *token_put(char *out, struct slice token)
{
    *out = ' ';
    if (token.length != 1)
        return slice_put(out + 1, token);
    out[1] = token.data[0];
    return out + 2;
}

/* Returns false for a key that only base64 can express. */
static inline bool token_can_hold(struct slice key)
{
    return !memchr(key.data, ' ', key.length) && !memchr(key.data, '\n', key.length) &&
           !memchr(key.data, '\0', key.length);
}

bool token_unsigned(struct slice token, uint64_t *number);
bool token_signed(struct slice token, int64_t *number);

/* Parses a lifetime. Like memcached, it reads 64 bits and keeps 32. */
bool token_exptime(struct slice token, int32_t *exptime);

/* Returns the meta flag that starts with `name`, or an empty slice. */
struct slice meta_find_flag(struct slice flags, char name);

/* Returns the number in the meta flag that starts with `name`, or 0 if there is none. */
uint64_t meta_number(struct slice flags, char name);

size_t meta_count_flags(struct slice flags);

/* Each flag takes at least one byte and a space, so a short list need not be counted. */
static inline bool meta_has_more_flags_than(struct slice flags, size_t most)
{
    return flags.length > 2 * most && meta_count_flags(flags) > most;
}

/*
 * Writes at most 3/4 of `text.length` bytes and returns their number, or 0 if `text` is not padded
 * base64. memcached would skip stray characters; refusing them keeps one spelling per key.
 */
size_t base64_decode(struct slice text, char *out);

/* Encodes `bytes` and returns the position after the text. */
char *base64_put(char *out, struct slice bytes);
