/* The base64 of meta keys. */
#pragma once

#include "base/slice.h"

/*
 * Writes at most 3/4 of `text.length` bytes and returns their number, or 0 if `text` is not padded
 * base64. memcached would skip stray characters; refusing them keeps one spelling per key.
 */
size_t base64_decode(struct slice text, char *out);

/* Returns the position after the text. */
char *base64_put(char *out, struct slice bytes);
