/*
 * Jump, Maglev, modulo and mcrouter's methods turn a hash straight into a node. Stand-ins come from
 * hashing again.
 */
#include <assert.h>
#include <endian.h>
#include <stdlib.h>

#include "base/memory.h"
#include "placement/method.h"

#define GOLDEN_RATIO UINT64_C(0x9e3779b97f4a7c15)
#define MAGLEV_SLOTS 655373
#define FREE_SLOT UINT16_MAX

typedef size_t picker(const struct placement *placement, uint64_t hash);

/* This is Lamping and Veach's jump hash, with its division done exactly. */
static size_t pick_by_jump(const struct placement *placement, uint64_t hash)
{
    uint64_t node = 0;
    for (uint64_t next = 0; next < placement->count;) {
        node = next;
        hash = hash * UINT64_C(2862933555777941757) + 1;
        next = ((node + 1) << 31) / ((hash >> 33) + 1);
    }
    return (size_t)node;
}

/* To fill Maglev's table, each server repeatedly picks the next free slot of its permutation. */
struct permutation {
    uint64_t weight;
    uint32_t next_pick; /* This is the number of the server's next pick, from 1. */
    uint32_t slot;
    uint32_t skip;
    uint16_t node;
};

/* Returns whether `left` picks before `right`. Pick number k comes at time k / weight. */
static bool is_earlier(const struct permutation *left, const struct permutation *right)
{
    uint64_t left_time = left->next_pick * right->weight,
             right_time = right->next_pick * left->weight;
    return left_time != right_time ? left_time < right_time : left->node < right->node;
}

static void sift_down(struct permutation *heap, size_t count, size_t index)
{
    struct permutation moved = heap[index];
    for (size_t child; (child = 2 * index + 1) < count; index = child) {
        child += child + 1 < count && is_earlier(&heap[child + 1], &heap[child]);
        if (!is_earlier(&heap[child], &moved))
            break;
        heap[index] = heap[child];
    }
    heap[index] = moved;
}

static void fill_next_slot(struct permutation *permutation, uint16_t *table)
{
    while (table[permutation->slot] != FREE_SLOT) {
        permutation->slot += permutation->skip;
        permutation->slot -= permutation->slot >= MAGLEV_SLOTS ? MAGLEV_SLOTS : 0;
    }
    table[permutation->slot] = permutation->node;
    permutation->next_pick++;
}

static bool maglev_build(struct placement *placement, struct problem *problem)
{
    size_t count = placement->count;
    struct permutation *heap = memory_zeroed(count, sizeof *heap);
    for (size_t index = count; index-- > 0;) {
        const struct node *node = &placement->nodes[index];
        heap[index] = (struct permutation){
            .weight = node->weight,
            .next_pick = 1,
            .slot = (uint32_t)(node->seed % MAGLEV_SLOTS),
            .skip = (uint32_t)(hash_mix(node->seed) % (MAGLEV_SLOTS - 1) + 1),
            .node = (uint16_t)index,
        };
        sift_down(heap, count, index);
    }
    placement->table = memory_resize(NULL, MAGLEV_SLOTS, sizeof *placement->table);
    memset(placement->table, 0xff, MAGLEV_SLOTS * sizeof *placement->table);
    for (size_t filled = 0; filled < MAGLEV_SLOTS; filled++) {
        fill_next_slot(&heap[0], placement->table);
        sift_down(heap, count, 0);
    }
    for (size_t index = 0; index < count; index++)
        placement->nodes[heap[index].node].share =
            (double)(heap[index].next_pick - 1) / MAGLEV_SLOTS;
    free(heap);
    return true;
}

static size_t pick_by_table(const struct placement *placement, uint64_t hash)
{
    return placement->table[hash % MAGLEV_SLOTS];
}

/* Each node has as many slots as its weight. */
static size_t pick_by_remainder(const struct placement *placement, uint64_t hash)
{
    size_t low = 0, high = placement->count - 1;
    uint64_t slots = placement->nodes[high].slots_end;
    uint64_t slot = hash % slots;
    if (slots == placement->count)
        return (size_t)slot;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (placement->nodes[middle].slots_end > slot)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

/* mcrouter's Ch3 reads an endless string of bits, each word of which is a hash of the one before.
 */
#define CH3_TRIES 32
#define CH3_STRIDE 23
#define CH3_MOST_DIGITS 12
static_assert(PLACEMENT_MOST_MEMBERS <= 1 << CH3_MOST_DIGITS, "a node's number must fit");

struct bit_string {
    size_t count;
    uint64_t words[(CH3_MOST_DIGITS + CH3_TRIES * CH3_STRIDE * CH3_MOST_DIGITS) / 64 + 1];
};

static size_t bit_at(struct bit_string *bits, size_t index)
{
    for (; bits->count <= index / 64; bits->count++) {
        uint64_t previous = htole64(bits->words[bits->count - 1]);
        bits->words[bits->count] =
            hash_of(HASH_MURMUR64A, (struct slice){(const char *)&previous, sizeof previous});
    }
    return bits->words[index / 64] >> index % 64 & 1;
}

static size_t pick_by_ch3(const struct placement *placement, uint64_t hash)
{
    struct bit_string bits;
    bits.count = 1;
    bits.words[0] = hash;
    size_t digits = placement->count > 1 ? (size_t)(64 - __builtin_clzll(placement->count - 1)) : 0;
    for (size_t position = digits, tries = 0; tries < CH3_TRIES; tries++) {
        while (digits > 0 && bit_at(&bits, position) == 0)
            position = --digits;
        if (digits == 0)
            break;
        size_t node = 1;
        for (size_t digit = 1; digit < digits; digit++)
            node = node << 1 | bit_at(&bits, position + digit * CH3_STRIDE);
        if (node < placement->count)
            return node;
        position += digits * CH3_STRIDE;
    }
    return 0;
}

static size_t pick_by_31_bits(const struct placement *placement, uint64_t hash)
{
    return (hash & INT32_MAX) % placement->count;
}

static void list_by_rehashing(const struct placement *placement, struct slice key,
                              struct preferences *list, picker *pick)
{
    uint64_t hash = method_hash(placement, key);
    bool wants_more = preferences_offer(list, pick(placement, hash));
    for (uint64_t attempt = 1; wants_more && attempt <= 64 + 16 * placement->count; attempt++)
        wants_more =
            preferences_offer(list, pick(placement, hash_mix(hash + attempt * GOLDEN_RATIO)));
}

#define SLOT_METHOD(name, build, pick)                                              \
    static size_t name##_first(const struct placement *placement, struct slice key) \
    {                                                                               \
        return pick(placement, method_hash(placement, key));                        \
    }                                                                               \
    static void name##_list(const struct placement *placement, struct slice key,    \
                            struct preferences *list)                               \
    {                                                                               \
        list_by_rehashing(placement, key, list, pick);                              \
    }                                                                               \
    const struct method name##_method = {build, name##_first, name##_list}

SLOT_METHOD(jump, NULL, pick_by_jump);
SLOT_METHOD(maglev, maglev_build, pick_by_table);
SLOT_METHOD(modulo, NULL, pick_by_remainder);
SLOT_METHOD(mcrouter, NULL, pick_by_ch3);
SLOT_METHOD(mcrouter_crc32, NULL, pick_by_31_bits);
