/*
 * These functions read and write decimal numbers without the locale, signs or silent overflow of
 * the C library. Any module may use them on any thread, with buffers of its own.
 */
#pragma once

#include <stdint.h>

#include "base/slice.h"

#define DECIMAL_MAX_DIGITS 20

/* Removes the leading digits from `text`. Fails if there are none, or they exceed 64 bits. */
static inline bool decimal_take(struct slice *text, uint64_t *number)
{
    size_t count = 0;
    uint64_t value = 0;
    for (; count < text->length && text->data[count] >= '0' && text->data[count] <= '9'; count++) {
        if (__builtin_mul_overflow(value, 10, &value) ||
            __builtin_add_overflow(value, text->data[count] - '0', &value))
            return false;
    }
    *text = slice_after(*text, count);
    *number = value;
    return count > 0;
}

/* Succeeds if `text` is a number and nothing else. */
static inline bool decimal_parse(struct slice text, uint64_t *number)
{
    return decimal_take(&text, number) && text.length == 0;
}

/* Writes at most DECIMAL_MAX_DIGITS bytes and returns the position after them. */
static inline char *decimal_put(char *out, uint64_t number)
{
    size_t count = 1;
    for (uint64_t rest = number; rest >= 10; rest /= 10)
        count++;
    for (size_t index = count; index-- > 0; number /= 10)
        out[index] = (char)('0' + number % 10);
    return out + count;
}

static inline char *decimal_put_signed(char *out, int64_t number)
{
    if (number >= 0)
        return decimal_put(out, (uint64_t)number);
    *out = '-';
    return decimal_put(out + 1, 0 - (uint64_t)number);
}
