/* In rendezvous hashing every server gets a score for the key, and the best score wins. */
#include <assert.h>

#include "placement/method.h"

#define LOGARITHM_BITS 26

struct score {
    uint32_t number;
    uint32_t cost; /* This is 0 until cost_of() has computed it. */
};

/* Returns -log2(number / 2^32) in fixed point, by repeated squaring. Results of libm can differ. */
static uint32_t cost_of(struct score *score)
{
    if (score->cost != 0)
        return score->cost;
    uint32_t logarithm = (uint32_t)(31 - __builtin_clz(score->number | 1));
    uint64_t mantissa = (uint64_t)(score->number | 1) << (31 - logarithm);
    for (int bit = 0; bit < LOGARITHM_BITS; bit++) {
        mantissa = mantissa * mantissa >> 31;
        uint32_t carry = (uint32_t)(mantissa >> 32);
        mantissa >>= carry;
        logarithm = logarithm << 1 | carry;
    }
    return score->cost = (UINT32_C(32) << LOGARITHM_BITS) - logarithm;
}

/* -log2(u) is at least 1 - u, which rules most scores out without the logarithm. */
static uint32_t least_cost_of(const struct score *score)
{
    return ~(score->number | 1) >> (32 - LOGARITHM_BITS);
}

/* Returns the sign of a * b - c * d, which may need 96 bits. */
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
static bool beats(struct score *score, uint64_t weight, struct score *rival, uint64_t rival_weight)
{
    if (weight == rival_weight)
        return score->number > rival->number;
    if (compare_products(least_cost_of(score), rival_weight, cost_of(rival), weight) > 0)
        return false;
    int sign = compare_products(cost_of(score), rival_weight, cost_of(rival), weight);
    return sign != 0 ? sign < 0 : score->number > rival->number;
}

/* The scores for one key are computed from its hash or, for pymemcache, from its text. */
struct score_input {
    uint64_t hash;
    struct slice text;
};

typedef uint32_t scorer(const struct node *node, const struct score_input *input);

/* Keeps the best `wanted` nodes in order; an earlier node wins a tie. Returns their number. */
static inline size_t rank(const struct placement *placement, const struct score_input *input,
                          scorer *score_of, uint16_t *best, struct score *scores, size_t wanted)
{
    const struct node *nodes = placement->nodes;
    size_t count = 0;
    for (size_t node = 0; node < placement->count; node++) {
        struct score score = {score_of(&nodes[node], input)};
        size_t place = count;
        for (; place > 0 &&
               beats(&score, nodes[node].weight, &scores[place - 1], nodes[best[place - 1]].weight);
             place--) {
            if (place < wanted) {
                best[place] = best[place - 1];
                scores[place] = scores[place - 1];
            }
        }
        if (place < wanted) {
            best[place] = (uint16_t)node;
            scores[place] = score;
            count += count < wanted;
        }
    }
    return count;
}

static uint32_t score_by_mixing(const struct node *node, const struct score_input *input)
{
    return (uint32_t)(hash_mix(input->hash ^ node->seed) >> 32);
}

static size_t rendezvous_first(const struct placement *placement, struct slice key)
{
    struct score_input input = {.hash = method_hash(placement, key)};
    struct score score = {0};
    uint16_t node = 0;
    rank(placement, &input, score_by_mixing, &node, &score, 1);
    return node;
}

static void rendezvous_list(const struct placement *placement, struct slice key,
                            struct preferences *list)
{
    struct score_input input = {.hash = method_hash(placement, key)};
    struct score scores[PLACEMENT_MOST_MEMBERS];
    list->count = rank(placement, &input, score_by_mixing, list->nodes, scores, list->wanted);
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

static uint32_t score_by_murmur(const struct node *node, const struct score_input *input)
{
    char text[PLACEMENT_LONGEST_LABEL + 1 + PLACEMENT_LONGEST_HASHED];
    char *end =
        slice_put(slice_put(slice_put(text, slice_of(node->label)), SLICE("-")), input->text);
    return (uint32_t)hash_of(HASH_MURMUR3, slice_between(text, end));
}

static size_t rank_as_pymemcache(const struct placement *placement, struct slice key,
                                 uint16_t *best, size_t wanted)
{
    char text[PLACEMENT_LONGEST_HASHED];
    struct score scores[PLACEMENT_MOST_MEMBERS];
    assert(key.length <= sizeof text);
    struct score_input input = {.text = slice_between(text, put_low_bytes(text, key))};
    return rank(placement, &input, score_by_murmur, best, scores, wanted);
}

static size_t pymemcache_first(const struct placement *placement, struct slice key)
{
    uint16_t node = 0;
    rank_as_pymemcache(placement, key, &node, 1);
    return node;
}

static void pymemcache_list(const struct placement *placement, struct slice key,
                            struct preferences *list)
{
    list->count = rank_as_pymemcache(placement, key, list->nodes, list->wanted);
}

const struct method pymemcache_method = {NULL, pymemcache_first, pymemcache_list};
