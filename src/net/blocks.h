/*
 * Each loop owns a cache of memory blocks, so that steady traffic never reaches malloc. Buffers and
 * requests borrow from it, on that loop's thread only. The cache also counts the bytes in use into
 * a total that all threads share.
 */
#pragma once

#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

#define BLOCK_CLASSES 64

struct block_class {
    struct spare_block *spares;
    uint32_t count;
    uint32_t untouched; /* This is the lowest `count` since the last trim. */
};

/* A cache starts out zeroed, with `total` set. */
struct blocks {
    struct block_class classes[BLOCK_CLASSES];
    size_t spare_bytes;
    size_t freed_bytes;
    ptrdiff_t unpublished;
    _Atomic ptrdiff_t *total;
};

/* Returns the usable size of a block taken for `size` bytes, which is at most a quarter more. */
size_t blocks_capacity(size_t size);

__attribute__((returns_nonnull)) void *blocks_take(struct blocks *blocks, size_t size);

/* `size` is the size that was asked for, or the capacity. */
void blocks_give(struct blocks *blocks, void *block, size_t size);

/* Returns the bytes in use by all threads. Each other thread's part lags by up to 512 KiB. */
static inline size_t blocks_in_use(const struct blocks *blocks)
{
    ptrdiff_t total = atomic_load_explicit(blocks->total, memory_order_relaxed);
    return (size_t)(total + blocks->unpublished);
}

/* Frees the spare blocks that nobody has needed since the last trim. */
void blocks_trim(struct blocks *blocks);

/* Frees every spare block. */
void blocks_clear(struct blocks *blocks);
