/*
 * Tells text that is safe to show from bytes that could steer a terminal or disguise what stands
 * beside them. These functions are pure.
 */
#pragma once

#include <stddef.h>

#include "base/slice.h"

/* Returns the bytes of the first character if that is printable UTF-8, and otherwise 0. */
size_t printable_length(struct slice text);

/* Copies what fits in `size` bytes with a NUL, with a question mark for each other byte. */
void printable_copy(char *out, size_t size, struct slice text);
