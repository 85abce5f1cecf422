/* cmocka, with the headers that it needs first. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include <cmocka.h>

#include "base/list.h"
#include "base/memory.h"

#define assert_slice(actual, expected)              \
    do {                                            \
        char *actual_text = memory_string(actual);  \
        assert_string_equal(actual_text, expected); \
        free(actual_text);                          \
    } while (0)

/* A copy of exactly this size, so that the sanitizer sees any read past its end. */
static inline char *exact_copy(const char *data, size_t length)
{
    return memcpy(memory_resize(NULL, length, 1), data, length);
}
