#include "simulator/kernel/chance.h"

#include <xxhash.h>

static uint64_t run_seed;

void chance_seed(uint64_t seed)
{
    run_seed = seed;
}

uint64_t chance_hash(struct slice name)
{
    return XXH64(name.data, name.length, 0);
}

struct chance chance_hashed(uint64_t seed, uint64_t hash)
{
    return (struct chance){chance_bits(&(struct chance){seed}) ^ hash};
}

struct chance chance_named(struct slice name)
{
    return chance_hashed(run_seed, chance_hash(name));
}

/* This is SplitMix64. */
uint64_t chance_bits(struct chance *chance)
{
    uint64_t bits = chance->state += UINT64_C(0x9e3779b97f4a7c15);
    bits = (bits ^ bits >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    bits = (bits ^ bits >> 27) * UINT64_C(0x94d049bb133111eb);
    return bits ^ bits >> 31;
}

size_t chance_below(struct chance *chance, size_t count)
{
    return chance_bits(chance) % MAX(count, 1);
}

uint64_t chance_between(struct chance *chance, uint64_t least, uint64_t most)
{
    return least + chance_below(chance, MAX(most, least) - least + 1);
}

/* It uses no floating point, whose results could differ between machines. */
uint64_t chance_magnitude(struct chance *chance, uint64_t least, uint64_t most)
{
    size_t doublings = 1;
    while (least << doublings < most)
        doublings++;
    uint64_t start = least << chance_below(chance, doublings);
    return chance_between(chance, start, MIN(2 * start, most));
}

bool chance_one_in(struct chance *chance, uint64_t count)
{
    return chance_below(chance, count) == 0;
}

void chance_order(struct chance *chance, size_t *order, size_t count)
{
    for (size_t index = 0; index < count; index++) {
        size_t other = chance_below(chance, index + 1);
        order[index] = index;
        order[index] = order[other];
        order[other] = index;
    }
}
