#include "simulator/memcached/slabs.h"

#define SMALLEST_CHUNK 96
#define CHUNK_ALIGNMENT 8

/* Each class is a quarter larger than the one before it, and the last one is half a page. */
void slabs_init(struct slabs *slabs, size_t page_size, size_t pages)
{
    *slabs = (struct slabs){page_size, pages};
    size_t largest = page_size / 2;
    for (size_t size = SMALLEST_CHUNK;
         size * 5 < largest * 4 && slabs->class_count < MOST_SIZE_CLASSES - 1; size += size / 4) {
        size = (size + CHUNK_ALIGNMENT - 1) / CHUNK_ALIGNMENT * CHUNK_ALIGNMENT;
        slabs->classes[slabs->class_count++].chunk_size = size;
    }
    slabs->classes[slabs->class_count++].chunk_size = largest;
}

size_t slabs_class_of(const struct slabs *slabs, size_t size)
{
    size_t index = 0;
    while (index + 1 < slabs->class_count && slabs->classes[index].chunk_size < size)
        index++;
    return index;
}

/* Only an item of over half a page needs two. */
static size_t chunks_for(const struct size_class *entry, size_t size)
{
    return size > entry->chunk_size ? 2 : 1;
}

bool slabs_take(struct slabs *slabs, size_t size)
{
    struct size_class *entry = &slabs->classes[slabs_class_of(slabs, size)];
    size_t needed = chunks_for(entry, size);
    if (entry->free_chunks < needed) {
        if (slabs->spare_pages == 0 && entry->pages > 0)
            return false;
        slabs->spare_pages -= slabs->spare_pages > 0;
        entry->pages++;
        entry->free_chunks += slabs->page_size / entry->chunk_size;
    }
    entry->free_chunks -= needed;
    return true;
}

void slabs_give_back(struct slabs *slabs, size_t size)
{
    struct size_class *entry = &slabs->classes[slabs_class_of(slabs, size)];
    entry->free_chunks += chunks_for(entry, size);
}
