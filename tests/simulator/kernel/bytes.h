/* A growing queue of bytes. A zeroed one is empty, and its owner calls bytes_free(). */
#pragma once

#include "base/slice.h"

struct bytes {
    char *data;
    size_t start;
    size_t end;
    size_t capacity;
};

static inline size_t bytes_length(const struct bytes *bytes)
{
    return bytes->end - bytes->start;
}

/* The result lasts until something is appended. */
static inline struct slice bytes_contents(const struct bytes *bytes)
{
    return (struct slice){bytes->data != NULL ? bytes->data + bytes->start : "",
                          bytes_length(bytes)};
}

void bytes_append(struct bytes *bytes, struct slice more);
__attribute__((format(printf, 2, 3))) void bytes_printf(struct bytes *bytes, const char *format,
                                                        ...);
void bytes_consume(struct bytes *bytes, size_t count);
void bytes_free(struct bytes *bytes);

/* Returns the simulator's own zeroed memory, which no proxy is charged for. It never fails. */
void *allocate(size_t count, size_t size);

/* Returns `items`, moved if need be, with room for `count` + 1. It must have grown only by this. */
void *make_room(void *items, size_t count, size_t size);

#define APPEND(items, count, ...)                                     \
    ((items) = make_room(items, count, sizeof(__typeof__(*(items)))), \
     (items)[(count)++] = __VA_ARGS__)
