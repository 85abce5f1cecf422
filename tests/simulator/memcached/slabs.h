/*
 * This keeps the books of memcached's allocator, and holds no memory itself. Pages go to size
 * classes on demand and never come back, and each is cut into chunks of its class's size.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#define MOST_SIZE_CLASSES 63

struct size_class {
    size_t chunk_size;
    size_t pages;
    size_t free_chunks;
};

struct slabs {
    size_t page_size;
    size_t spare_pages;
    size_t class_count;
    struct size_class classes[MOST_SIZE_CLASSES]; /* memcached's own numbers are higher by one. */
};

void slabs_init(struct slabs *slabs, size_t page_size, size_t pages);

/* In these three, `size` is that of a whole item, and is no more than a page. */
size_t slabs_class_of(const struct slabs *slabs, size_t size);
bool slabs_take(struct slabs *slabs, size_t size);
void slabs_give_back(struct slabs *slabs, size_t size);
