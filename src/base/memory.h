/*
 * Any module allocates through these functions, on any thread, and frees the result with free().
 * They log and abort on failure: every large consumer has a configured limit, so running out means
 * that the process cannot go on.
 */
#pragma once

#include "base/slice.h"

#define KIB ((size_t)1024)
#define MIB (1024 * KIB)
#define GIB (1024 * MIB)

/* Returns the result of a library's allocator, or aborts if it is NULL. */
__attribute__((returns_nonnull)) void *memory_check(void *pointer);

__attribute__((returns_nonnull)) void *memory_zeroed(size_t count, size_t size);
__attribute__((returns_nonnull)) void *memory_resize(void *pointer, size_t count, size_t size);

/* Makes room for one more item in an array that has only ever been allocated by this function. */
__attribute__((returns_nonnull)) void *memory_grow(void *items, size_t count, size_t size);

/* Returns a NUL-terminated copy of `text`. */
__attribute__((returns_nonnull)) char *memory_string(struct slice text);

/* Makes large blocks go straight back to the system when freed. Call before starting threads. */
void memory_setup(void);

/* Gives free heap pages back to the system. */
void memory_trim(void);
