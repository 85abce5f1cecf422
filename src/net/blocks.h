/*
 * One thread's cache of memory blocks, so that steady traffic never reaches malloc. It also counts
 * the bytes in use into a total that all threads share.
 */
#pragma once

#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

#define BLOCK_CLASSES 64

struct block_class {
    struct spare_block *spares;
    uint32_t count;
    uint32_t untouched; /* the fewest spares there have been since the last trim */
};

/* Start from zero with `total` set. */
struct blocks {
    struct block_class classes[BLOCK_CLASSES];
    size_t spare_bytes;
    size_t freed_bytes;
    ptrdiff_t unpublished;
    _Atomic ptrdiff_t *total;
};

/* The usable size of the block that a request for `size` bytes gets: at most a quarter more. */
size_t blocks_capacity(size_t size);

__attribute__((returns_nonnull)) void *blocks_take(struct blocks *blocks, size_t size);

/* `size` is the size that was asked for, or the capacity. */
void blocks_give(struct blocks *blocks, void *block, size_t size);

/* Bytes in use by all threads. The other threads' part lags by up to 512 KiB each. */
static inline size_t blocks_in_use(const struct blocks *blocks)
{
    ptrdiff_t total = atomic_load_explicit(blocks->total, memory_order_relaxed);
    return (size_t)(total + blocks->unpublished);
}

/* Frees the spares that nobody has needed since the last call. */
void blocks_trim(struct blocks *blocks);

/* Frees every spare. */
void blocks_clear(struct blocks *blocks);
