/*
 * A list of numbers, and its text as the value of an item: decimal, with blanks between.
 * A fleet's directories and quarantines are stored like that. It does no I/O, and treats the text
 * as hostile.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "base/slice.h"

/* Start from zero. */
struct numbers {
    uint64_t *items;
    size_t count;
};

void numbers_add(struct numbers *numbers, uint64_t number);
void numbers_free(struct numbers *numbers);

void numbers_sort(struct numbers numbers);

/* The list must be sorted. */
bool numbers_have(struct numbers numbers, uint64_t number);

/* For qsort() and bsearch(), on anything that begins with a uint64_t. */
int numbers_compare(const void *left, const void *right);

/* Returns an empty list if the text is anything else. */
struct numbers numbers_parse(struct slice text);

/* Returns the text with a value's terminator. The caller frees it. */
struct slice numbers_format(struct numbers numbers);
