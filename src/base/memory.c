#include "base/memory.h"

#include <malloc.h>
#include <stdlib.h>

#include "base/log.h"

void *memory_check(void *pointer)
{
    if (pointer == NULL) {
        log_error("out of memory");
        abort();
    }
    return pointer;
}

void *memory_zeroed(size_t count, size_t size)
{
    return memory_check(calloc(count > 0 ? count : 1, size));
}

void *memory_resize(void *pointer, size_t count, size_t size)
{
    return memory_check(reallocarray(pointer, count > 0 ? count : 1, size));
}

/* The array has room up to the next power of two. */
void *memory_grow(void *items, size_t count, size_t size)
{
    return (count & (count - 1)) == 0 ? memory_resize(items, count > 0 ? 2 * count : 1, size)
                                      : items;
}

char *memory_string(struct slice text)
{
    char *copy = memory_zeroed(text.length + 1, 1);
    slice_put(copy, text);
    return copy;
}

void memory_setup(void)
{
#ifdef __GLIBC__
    /* Left alone, glibc raises this threshold after a burst and then keeps the memory. */
    mallopt(M_MMAP_THRESHOLD, 128 * KIB);
    /* Under a sanitizer nothing else sets glibc's allocator up, and threads would race to do so. */
    malloc_trim(0);
#endif
}

void memory_trim(void)
{
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}
