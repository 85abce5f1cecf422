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
        if (count < DECIMAL_MAX_DIGITS - 1)
            value = value * 10 + (uint64_t)(text->data[count] - '0');
        else if (__builtin_mul_overflow(value, 10, &value) ||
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
    for (uint64_t power = 10; count < DECIMAL_MAX_DIGITS && number >= power; power *= 10)
        count++;
    /* Two digits at a time halve the chain of divisions, which counts for a CAS token. */
    size_t left = count;
    for (; left >= 2; left -= 2, number /= 100) {
        unsigned pair = (unsigned)(number % 100);
        out[left - 2] = (char)('0' + pair / 10);
        out[left - 1] = (char)('0' + pair % 10);
    }
    if (left == 1)
        out[0] = (char)('0' + number);
    return out + count;
}

static inline char *decimal_put_signed(char *out, int64_t number)
{
    if (number >= 0)
        return decimal_put(out, (uint64_t)number);
    *out = '-';
    return decimal_put(out + 1, 0 - (uint64_t)number);
}
