/*
 * A ring is a set of points on a circle of 2^32 positions, each with an owner. A placement owns it
 * and points.c fills it. Once it is finished, any thread may search it.
 *
 * A lookup costs what its cache misses cost, so a point takes four bytes: the high bits of its
 * position choose its bucket, and only the others are stored, above the owner.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define RING_MOST_POINTS (UINT64_C(1) << 24)
#define RING_OWNER_BITS 12

/* A ring starts out zeroed, gets its points from ring_add(), and then needs ring_finish(). */
struct ring {
    uint32_t *points;
    size_t count;
    uint32_t *buckets; /* These are the indexes of each bucket's first point, and then `count`. */
    unsigned low_bits; /* A point stores this many position bits, up to 32 - RING_OWNER_BITS. */
    uint64_t *unsorted;
    size_t capacity;
};

/* Among points at one position, the lowest owner comes first. */
void ring_add(struct ring *ring, uint32_t position, uint16_t owner);

/* The ring must have at least one point. */
void ring_finish(struct ring *ring);
void ring_free(struct ring *ring);

/* Returns the index of the first point at or after `position`, clockwise. */
size_t ring_find(const struct ring *ring, uint32_t position);

static inline uint16_t ring_owner(const struct ring *ring, size_t index)
{
    return ring->points[index] & ((1U << RING_OWNER_BITS) - 1);
}

/* Adds to `shares[owner]` the fraction of the circle that leads to each point. */
void ring_measure(const struct ring *ring, double *shares);
