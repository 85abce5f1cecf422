/* The methods in which every server draws a number for the key, and the best draw wins. */
#include <assert.h>

#include "placement/method.h"

#define LOGARITHM_BITS 26

struct draw {
    uint32_t number;
    uint32_t cost; /* 0 until it is needed */
};

/* -log2(number / 2^32) in fixed point, by repeated squaring: no libm, so no disagreement. */
static uint32_t cost_of(struct draw *draw)
{
    if (draw->cost != 0)
        return draw->cost;
    uint32_t logarithm = (uint32_t)(31 - __builtin_clz(draw->number | 1));
    uint64_t mantissa = (uint64_t)(draw->number | 1) << (31 - logarithm);
    for (int bit = 0; bit < LOGARITHM_BITS; bit++) {
        mantissa = mantissa * mantissa >> 31;
        uint32_t carry = (uint32_t)(mantissa >> 32);
        mantissa >>= carry;
        logarithm = logarithm << 1 | carry;
    }
    return draw->cost = (UINT32_C(32) << LOGARITHM_BITS) - logarithm;
}

/* -log2(u) is at least 1 - u, which rules most draws out without the logarithm. */
static uint32_t least_cost_of(const struct draw *draw)
{
    return ~(draw->number | 1) >> (32 - LOGARITHM_BITS);
}

/* The sign of a * b - c * d, which may need 96 bits. */
static int compare_products(uint64_t a, uint64_t b, uint64_t c, uint64_t d)
{
    uint64_t left_low = a * (uint32_t)b, right_low = c * (uint32_t)d;
    uint64_t left = a * (b >> 32) + (left_low >> 32), right = c * (d >> 32) + (right_low >> 32);
    if (left == right) {
        left = (uint32_t)left_low;
        right = (uint32_t)right_low;
    }
    return (left > right) - (left < right);
}

/* The highest -weight / ln(u) is the lowest cost / weight. */
static bool beats(struct draw *draw, uint64_t weight, struct draw *rival, uint64_t rival_weight)
{
    if (weight == rival_weight)
        return draw->number > rival->number;
    if (compare_products(least_cost_of(draw), rival_weight, cost_of(rival), weight) > 0)
        return false;
    int sign = compare_products(cost_of(draw), rival_weight, cost_of(rival), weight);
    return sign != 0 ? sign < 0 : draw->number > rival->number;
}

/* What the draws for one key are made from. */
struct ticket {
    uint64_t hash;
    struct slice text;
};

typedef uint32_t drawer(const struct seat *seat, const struct ticket *ticket);

/* Keeps the best `wanted` seats in order; an earlier seat wins a tie. Returns their number. */
static inline size_t rank(const struct placement *placement, const struct ticket *ticket,
                          drawer *draw_for, uint16_t *best, struct draw *draws, size_t wanted)
{
    const struct seat *seats = placement->seats;
    size_t count = 0;
    for (size_t seat = 0; seat < placement->count; seat++) {
        struct draw draw = {draw_for(&seats[seat], ticket)};
        size_t place = count;
        for (; place > 0 &&
               beats(&draw, seats[seat].weight, &draws[place - 1], seats[best[place - 1]].weight);
             place--) {
            if (place < wanted) {
                best[place] = best[place - 1];
                draws[place] = draws[place - 1];
            }
        }
        if (place < wanted) {
            best[place] = (uint16_t)seat;
            draws[place] = draw;
            count += count < wanted;
        }
    }
    return count;
}

static uint32_t draw_by_mixing(const struct seat *seat, const struct ticket *ticket)
{
    return (uint32_t)(hash_mix(ticket->hash ^ seat->seed) >> 32);
}

static size_t rendezvous_first(const struct placement *placement, struct slice key)
{
    struct ticket ticket = {.hash = placement_hash(placement, key)};
    struct draw draw = {0};
    uint16_t seat = 0;
    rank(placement, &ticket, draw_by_mixing, &seat, &draw, 1);
    return seat;
}

static void rendezvous_list(const struct placement *placement, struct slice key,
                            struct shortlist *list)
{
    struct ticket ticket = {.hash = placement_hash(placement, key)};
    struct draw draws[PLACEMENT_MOST_MEMBERS];
    list->count = rank(placement, &ticket, draw_by_mixing, list->seats, draws, list->wanted);
}

const struct method rendezvous_method = {NULL, rendezvous_first, rendezvous_list};

/* pymemcache hashes the low byte of each character of a str. Bytes that are not UTF-8 stay. */
static char *put_low_bytes(char *out, struct slice text)
{
    for (size_t index = 0; index < text.length; index++) {
        unsigned char byte = (unsigned char)text.data[index];
        size_t trailing = (size_t)(byte >= 0xc2) + (byte >= 0xe0) + (byte >= 0xf0);
        size_t found = 0;
        while (found < trailing && index + found + 1 < text.length &&
               (text.data[index + found + 1] & 0xc0) == 0x80)
            found++;
        if (trailing > 0 && found == trailing) {
            index += trailing;
            byte = (unsigned char)((text.data[index - 1] & 3) << 6 | (text.data[index] & 0x3f));
        }
        *out++ = (char)byte;
    }
    return out;
}

static uint32_t draw_by_murmur(const struct seat *seat, const struct ticket *ticket)
{
    char text[PLACEMENT_LONGEST_LABEL + 1 + PLACEMENT_LONGEST_KEY];
    char *end =
        slice_put(slice_put(slice_put(text, slice_of(seat->label)), SLICE("-")), ticket->text);
    return (uint32_t)hash_of(HASH_MURMUR3, slice_between(text, end));
}

static size_t rank_as_pymemcache(const struct placement *placement, struct slice key,
                                 uint16_t *best, size_t wanted)
{
    char text[PLACEMENT_LONGEST_KEY];
    struct draw draws[PLACEMENT_MOST_MEMBERS];
    assert(key.length <= sizeof text);
    struct ticket ticket = {.text = slice_between(text, put_low_bytes(text, key))};
    return rank(placement, &ticket, draw_by_murmur, best, draws, wanted);
}

static size_t pymemcache_first(const struct placement *placement, struct slice key)
{
    uint16_t seat = 0;
    rank_as_pymemcache(placement, key, &seat, 1);
    return seat;
}

static void pymemcache_list(const struct placement *placement, struct slice key,
                            struct shortlist *list)
{
    list->count = rank_as_pymemcache(placement, key, list->seats, list->wanted);
}

const struct method pymemcache_method = {NULL, pymemcache_first, pymemcache_list};
