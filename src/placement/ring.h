/* Points on a circle of 2^32 positions, each owned by a member. Pure. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define RING_MOST_POINTS (UINT64_C(1) << 24)

/* Start from zero, add points, then finish. */
struct ring {
    uint64_t *points; /* position, rank and member, from the high bits down */
    size_t count;
    size_t capacity;
    uint32_t *buckets; /* the first point at or above each equal part of the circle */
    unsigned bucket_shift;
};

/* Among points at one position, the lowest `rank` comes first. */
void ring_add(struct ring *ring, uint32_t position, uint16_t member, uint16_t rank);

/* Needs at least one point. */
void ring_finish(struct ring *ring);
void ring_free(struct ring *ring);

/* The index of the first point at or after `position`, clockwise. */
static inline size_t ring_find(const struct ring *ring, uint32_t position)
{
    size_t index = ring->buckets[position >> ring->bucket_shift];
    while (ring->points[index] >> 32 < position)
        index++;
    return index < ring->count ? index : 0;
}

static inline uint16_t ring_member(const struct ring *ring, size_t index)
{
    return (uint16_t)ring->points[index];
}
