/*
 * The only source of chance in a run. Each part draws from a stream of its own, which the seed and
 * a name decide, so that a change in one part leaves the draws of the others as they were.
 *
 * C leaves the order of a call's arguments open, so an expression may draw from a stream only once.
 */
#pragma once

#include <stdint.h>

#include "base/slice.h"

struct chance {
    uint64_t state;
};

/* Call it before any other function here. */
void chance_seed(uint64_t seed);

struct chance chance_named(struct slice name);

/* These do the same in two steps, and for any seed. */
uint64_t chance_hash(struct slice name);
struct chance chance_hashed(uint64_t seed, uint64_t hash);

#define CHANCE(name) ((struct chance[]){chance_named(slice_of(name))})

uint64_t chance_bits(struct chance *chance);

/* Returns a number from 0 up to but without `count`. */
size_t chance_below(struct chance *chance, size_t count);

/* Both bounds are included. */
uint64_t chance_between(struct chance *chance, uint64_t least, uint64_t most);

/* The same, but each order of magnitude is equally likely. `least` must not be 0. */
uint64_t chance_magnitude(struct chance *chance, uint64_t least, uint64_t most);

bool chance_one_in(struct chance *chance, uint64_t count);

#define CHANCE_OF(chance, type, ...) \
    ((type[]){__VA_ARGS__}[chance_below(chance, COUNT_OF(((type[]){__VA_ARGS__})))])

/* Fills `order` with the numbers below `count`, in random order. */
void chance_order(struct chance *chance, size_t *order, size_t count);
