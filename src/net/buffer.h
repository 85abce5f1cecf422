/*
 * A buffer is a contiguous queue of bytes, which streams, client/ and backend/ use on their loop's
 * thread. Its block is borrowed from that loop's cache until the owner clears it. A zeroed buffer
 * is empty and holds no memory. Adding bytes may move the contents.
 */
#pragma once

#include "base/slice.h"
#include "net/blocks.h"

struct buffer {
    char *block;
    size_t start;
    size_t end;
    size_t capacity;
};

static inline size_t buffer_length(const struct buffer *buffer)
{
    return buffer->end - buffer->start;
}

static inline struct slice buffer_contents(const struct buffer *buffer)
{
    if (buffer->block == NULL)
        return SLICE("");
    return (struct slice){buffer->block + buffer->start, buffer_length(buffer)};
}

/* The consumed bytes stay readable until the buffer is next added to or shrunk. */
static inline void buffer_consume(struct buffer *buffer, size_t count)
{
    buffer->start += count;
}

void buffer_grow(struct buffer *buffer, struct blocks *blocks, size_t room);

/* Returns space for at least `room` more bytes; buffer_commit() adds those that were written. */
static inline char *buffer_reserve(struct buffer *buffer, struct blocks *blocks, size_t room)
{
    if (buffer->block == NULL || buffer->capacity - buffer->end < room)
        buffer_grow(buffer, blocks, room);
    return buffer->block + buffer->end;
}

static inline void buffer_commit(struct buffer *buffer, const char *end)
{
    buffer->end = (size_t)(end - buffer->block);
}

static inline void buffer_append(struct buffer *buffer, struct blocks *blocks, struct slice bytes)
{
    if (bytes.length > 0)
        buffer_commit(buffer, slice_put(buffer_reserve(buffer, blocks, bytes.length), bytes));
}

/* Gives the block back if the buffer is empty, or trades it for a smaller one if it nearly is. */
void buffer_shrink(struct buffer *buffer, struct blocks *blocks);

void buffer_clear(struct buffer *buffer, struct blocks *blocks);
