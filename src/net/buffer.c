#include "net/buffer.h"

#include "base/memory.h"

#define FIRST_CAPACITY (2 * KIB)

static void move_to_new_block(struct buffer *buffer, struct blocks *blocks, size_t size)
{
    struct buffer moved = {.capacity = blocks_capacity(size), .end = buffer_length(buffer)};
    moved.block = blocks_take(blocks, moved.capacity);
    slice_put(moved.block, buffer_contents(buffer));
    buffer_clear(buffer, blocks);
    *buffer = moved;
}

void buffer_grow(struct buffer *buffer, struct blocks *blocks, size_t room)
{
    size_t length = buffer_length(buffer);
    /* Sliding or growing by less than the length could copy the same bytes again and again. */
    size_t size = length + MAX(room, length);
    if (buffer->block != NULL && size <= buffer->capacity) {
        memmove(buffer->block, buffer->block + buffer->start, length);
        buffer->start = 0;
        buffer->end = length;
    } else {
        move_to_new_block(buffer, blocks, MAX(size, FIRST_CAPACITY));
    }
}

void buffer_shrink(struct buffer *buffer, struct blocks *blocks)
{
    size_t length = buffer_length(buffer);
    if (length == 0)
        buffer_clear(buffer, blocks);
    else if (length <= buffer->capacity / 8 && buffer->capacity > FIRST_CAPACITY)
        move_to_new_block(buffer, blocks, length);
}

void buffer_clear(struct buffer *buffer, struct blocks *blocks)
{
    if (buffer->block != NULL)
        blocks_give(blocks, buffer->block, buffer->capacity);
    *buffer = (struct buffer){0};
}
