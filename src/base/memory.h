/*
 * Allocation that cannot fail. Every large consumer has a configured limit, so running out means
 * the process cannot go on: these log and abort. The caller releases the result with free().
 */
#pragma once

#include <stddef.h>

#include "base/slice.h"

#define KIB ((size_t)1024)
#define MIB (1024 * KIB)
#define GIB (1024 * MIB)

/* Passes on the result of somebody else's allocator. */
__attribute__((returns_nonnull)) void *memory_check(void *pointer);

__attribute__((returns_nonnull)) void *memory_zeroed(size_t count, size_t size);
__attribute__((returns_nonnull)) void *memory_resize(void *pointer, size_t count, size_t size);

/* A NUL-terminated copy. */
__attribute__((returns_nonnull)) char *memory_string(struct slice text);

/* Makes large blocks go straight back to the system when freed. Call before starting threads. */
void memory_setup(void);

/* Gives free heap pages back to the system. */
void memory_trim(void);
