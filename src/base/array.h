/*
 * These macros count, walk and compare, for any module and on any thread. They own nothing, and may
 * evaluate their arguments more than once.
 */
#pragma once

#include <stddef.h>
#include <sys/param.h> /* This has MIN() and MAX(). */

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

/* Points `item` at each element in order. `array` may be NULL if `count` is 0. */
#define ARRAY_EACH(item, array, count)                                             \
    for (__typeof__((array)[0]) *item = (array),                                   \
                                *item##_end = (count) > 0 ? item + (count) : item; \
         item != item##_end; item++)
