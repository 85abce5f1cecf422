#include "net/blocks.h"

#include <stdlib.h>

#include "base/memory.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#include <sanitizer/lsan_interface.h>

/* Spares are linked through poisoned memory, and a job that outlives main() still has its own. */
const char *__lsan_default_options(void)
{
    return "use_poisoned=1";
}
#else
#define ASAN_POISON_MEMORY_REGION(block, size) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(block, size) ((void)0)
#endif

#define SMALLEST_BLOCK 64
#define LARGEST_SPARE (2 * MIB)
#define SPARE_BYTES_LIMIT (8 * MIB)
#define MOST_UNPUBLISHED ((ptrdiff_t)(512 * KIB))

struct spare_block {
    struct spare_block *next;
};

/* There are four sizes to each doubling: the three leading bits of a capacity tell them apart. */
static unsigned granularity_bits(size_t size)
{
    return (unsigned)(63 - __builtin_clzll(size - 1) - 2);
}

size_t blocks_capacity(size_t size)
{
    if (size <= SMALLEST_BLOCK)
        return SMALLEST_BLOCK;
    unsigned bits = granularity_bits(size);
    return (((size - 1) >> bits) + 1) << bits;
}

static struct block_class *class_of(struct blocks *blocks, size_t capacity)
{
    unsigned bits = granularity_bits(capacity);
    return &blocks->classes[(size_t)bits * 4 + (capacity >> bits) - 20];
}

static void publish(struct blocks *blocks)
{
    atomic_fetch_add_explicit(blocks->total, blocks->unpublished, memory_order_relaxed);
    blocks->unpublished = 0;
}

static void account(struct blocks *blocks, ptrdiff_t change)
{
    blocks->unpublished += change;
    if (blocks->unpublished > MOST_UNPUBLISHED || blocks->unpublished < -MOST_UNPUBLISHED)
        publish(blocks);
}

static void *pop_spare(struct blocks *blocks, struct block_class *class, size_t capacity)
{
    struct spare_block *spare = class->spares;
    ASAN_UNPOISON_MEMORY_REGION(spare, capacity);
    class->spares = spare->next;
    if (--class->count < class->untouched)
        class->untouched = class->count;
    blocks->spare_bytes -= capacity;
    return spare;
}

void *blocks_take(struct blocks *blocks, size_t size)
{
    size_t capacity = blocks_capacity(size);
    account(blocks, (ptrdiff_t)capacity);
    if (capacity <= LARGEST_SPARE) {
        struct block_class *class = class_of(blocks, capacity);
        if (class->spares != NULL)
            return pop_spare(blocks, class, capacity);
    }
    return memory_check(malloc(capacity));
}

void blocks_give(struct blocks *blocks, void *block, size_t size)
{
    size_t capacity = blocks_capacity(size);
    account(blocks, -(ptrdiff_t)capacity);
    if (capacity > LARGEST_SPARE || blocks->spare_bytes + capacity > SPARE_BYTES_LIMIT) {
        blocks->freed_bytes += capacity;
        free(block);
        return;
    }
    struct block_class *class = class_of(blocks, capacity);
    struct spare_block *spare = block;
    spare->next = class->spares;
    class->spares = spare;
    class->count++;
    blocks->spare_bytes += capacity;
    ASAN_POISON_MEMORY_REGION(spare, capacity);
}

void blocks_trim(struct blocks *blocks)
{
    for (size_t size = SMALLEST_BLOCK; size <= LARGEST_SPARE; size = blocks_capacity(size + 1)) {
        struct block_class *class = class_of(blocks, size);
        for (uint32_t unused = class->untouched; unused > 0; unused--) {
            free(pop_spare(blocks, class, size));
            blocks->freed_bytes += size;
        }
        class->untouched = class->count;
    }
    if (blocks->freed_bytes >= MIB) {
        blocks->freed_bytes = 0;
        memory_trim();
    }
    publish(blocks);
}

void blocks_clear(struct blocks *blocks)
{
    /* The first trim marks every spare as untouched. */
    blocks_trim(blocks);
    blocks_trim(blocks);
}
