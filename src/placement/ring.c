#include "placement/ring.h"

#include <stdlib.h>

#include "base/memory.h"

void ring_add(struct ring *ring, uint32_t position, uint16_t member, uint16_t rank)
{
    if (ring->count == ring->capacity) {
        ring->capacity = ring->capacity > 0 ? 2 * ring->capacity : 1024;
        ring->points = memory_resize(ring->points, ring->capacity, sizeof *ring->points);
    }
    ring->points[ring->count++] = (uint64_t)position << 32 | (uint64_t)rank << 16 | member;
}

static size_t bucket_of(const struct ring *ring, uint64_t point)
{
    return point >> 32 >> ring->bucket_shift;
}

/* Points are spread evenly, so sorting them into buckets leaves each one nearly in its place. */
static uint64_t *sort_into_buckets(struct ring *ring, size_t bucket_count)
{
    uint64_t *sorted = memory_zeroed(ring->count + 1, sizeof *sorted);
    for (size_t index = 0; index < ring->count; index++)
        ring->buckets[bucket_of(ring, ring->points[index])]++;
    for (size_t bucket = 1; bucket < bucket_count; bucket++)
        ring->buckets[bucket] += ring->buckets[bucket - 1];
    for (size_t index = 0; index < ring->count; index++)
        sorted[--ring->buckets[bucket_of(ring, ring->points[index])]] = ring->points[index];
    return sorted;
}

static void insertion_sort(uint64_t *points, size_t count)
{
    for (size_t index = 1; index < count; index++) {
        uint64_t point = points[index];
        size_t place = index;
        for (; place > 0 && points[place - 1] > point; place--)
            points[place] = points[place - 1];
        points[place] = point;
    }
}

void ring_finish(struct ring *ring)
{
    unsigned bits = 1;
    while ((size_t)2 << bits <= ring->count)
        bits++;
    ring->bucket_shift = 32 - bits;
    ring->buckets = memory_zeroed((size_t)1 << bits, sizeof *ring->buckets);

    uint64_t *sorted = sort_into_buckets(ring, (size_t)1 << bits);
    insertion_sort(sorted, ring->count);
    sorted[ring->count] = UINT64_MAX; /* stops every search */
    free(ring->points);
    ring->points = sorted;
    ring->capacity = ring->count + 1;
}

void ring_free(struct ring *ring)
{
    free(ring->points);
    free(ring->buckets);
    *ring = (struct ring){0};
}
