#include "placement/ring.h"

#include <stdlib.h>

#include "base/memory.h"

#define POINTS_PER_BUCKET 8
/* This many points are compared without branching; few buckets have more. */
#define WINDOW 16

void ring_add(struct ring *ring, uint32_t position, uint16_t owner)
{
    if (ring->count == ring->capacity) {
        ring->capacity = ring->capacity > 0 ? 2 * ring->capacity : 1024;
        ring->unsorted = memory_resize(ring->unsorted, ring->capacity, sizeof *ring->unsorted);
    }
    ring->unsorted[ring->count++] = (uint64_t)position << RING_OWNER_BITS | owner;
}

static size_t bucket_count(const struct ring *ring)
{
    return (size_t)1 << (32 - ring->low_bits);
}

static void sort_into_buckets(struct ring *ring)
{
    unsigned stored_bits = ring->low_bits + RING_OWNER_BITS;
    for (size_t index = 0; index < ring->count; index++)
        ring->buckets[ring->unsorted[index] >> stored_bits]++;
    for (size_t bucket = 1; bucket <= bucket_count(ring); bucket++)
        ring->buckets[bucket] += ring->buckets[bucket - 1];
    for (size_t index = 0; index < ring->count; index++) {
        uint64_t point = ring->unsorted[index];
        ring->points[--ring->buckets[point >> stored_bits]] =
            (uint32_t)(point & ((UINT64_C(1) << stored_bits) - 1));
    }
}

static void insertion_sort(uint32_t *points, size_t count)
{
    for (size_t index = 1; index < count; index++) {
        uint32_t point = points[index];
        size_t place = index;
        for (; place > 0 && points[place - 1] > point; place--)
            points[place] = points[place - 1];
        points[place] = point;
    }
}

void ring_finish(struct ring *ring)
{
    ring->low_bits = 32 - RING_OWNER_BITS;
    while (ring->count > POINTS_PER_BUCKET * bucket_count(ring))
        ring->low_bits--;
    ring->buckets = memory_zeroed(bucket_count(ring) + 1, sizeof *ring->buckets);
    ring->points = memory_zeroed(ring->count + WINDOW, sizeof *ring->points);
    sort_into_buckets(ring);
    ARRAY_EACH (bucket, ring->buckets, bucket_count(ring))
        insertion_sort(ring->points + bucket[0], bucket[1] - bucket[0]);
    free(ring->unsorted);
    ring->unsorted = NULL;
}

void ring_free(struct ring *ring)
{
    free(ring->points);
    free(ring->buckets);
    free(ring->unsorted);
    *ring = (struct ring){0};
}

size_t ring_find(const struct ring *ring, uint32_t position)
{
    const uint32_t *bucket = &ring->buckets[position >> ring->low_bits];
    const uint32_t *points = ring->points + bucket[0];
    uint32_t size = bucket[1] - bucket[0];
    uint32_t target = (position & ((1U << ring->low_bits) - 1)) << RING_OWNER_BITS;
    uint32_t before = 0;
    for (uint32_t index = 0; index < WINDOW; index++)
        before += (index < size) & (points[index] < target);
    while (before >= WINDOW && before < size && points[before] < target)
        before++;
    return bucket[0] + before < ring->count ? bucket[0] + before : 0;
}

void ring_measure(const struct ring *ring, double *shares)
{
    const double circle = 4294967296.0;
    uint64_t previous = 0;
    for (size_t bucket = 0; bucket < bucket_count(ring); bucket++) {
        for (size_t index = ring->buckets[bucket]; index < ring->buckets[bucket + 1]; index++) {
            uint64_t position =
                (uint64_t)bucket << ring->low_bits | ring->points[index] >> RING_OWNER_BITS;
            shares[ring_owner(ring, index)] += (double)(position - previous) / circle;
            previous = position;
        }
    }
    shares[ring_owner(ring, 0)] += 1 - (double)previous / circle;
}
