/* The methods that turn a hash straight into a seat. Stand-ins come from hashing again. */
#include "placement/method.h"

#define GOLDEN_RATIO UINT64_C(0x9e3779b97f4a7c15)

typedef size_t picker(const struct placement *placement, uint64_t hash);

/* Lamping and Veach's jump hash, with its division done exactly. */
static size_t pick_by_jump(const struct placement *placement, uint64_t hash)
{
    uint64_t seat = 0;
    for (uint64_t next = 0; next < placement->count;) {
        seat = next;
        hash = hash * UINT64_C(2862933555777941757) + 1;
        next = ((seat + 1) << 31) / ((hash >> 33) + 1);
    }
    return (size_t)seat;
}

static size_t pick_by_table(const struct placement *placement, uint64_t hash)
{
    return placement->table[hash % MAGLEV_SLOTS];
}

/* Each seat has as many slots as its weight. */
static size_t pick_by_remainder(const struct placement *placement, uint64_t hash)
{
    size_t low = 0, high = placement->count - 1;
    uint64_t slots = placement->seats[high].slots_end;
    uint64_t slot = hash % slots;
    if (slots == placement->count)
        return (size_t)slot;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (placement->seats[middle].slots_end > slot)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

static void list_by_rehashing(const struct placement *placement, struct slice key,
                              struct shortlist *list, picker *pick)
{
    uint64_t hash = placement_hash(placement, key);
    bool wants_more = shortlist_offer(list, pick(placement, hash));
    for (uint64_t attempt = 1; wants_more && attempt <= 64 + 16 * placement->count; attempt++)
        wants_more =
            shortlist_offer(list, pick(placement, hash_mix(hash + attempt * GOLDEN_RATIO)));
}

#define SLOT_METHOD(name, build, pick)                                              \
    static size_t name##_first(const struct placement *placement, struct slice key) \
    {                                                                               \
        return pick(placement, placement_hash(placement, key));                     \
    }                                                                               \
    static void name##_list(const struct placement *placement, struct slice key,    \
                            struct shortlist *list)                                 \
    {                                                                               \
        list_by_rehashing(placement, key, list, pick);                              \
    }                                                                               \
    const struct method name##_method = {build, name##_first, name##_list}

SLOT_METHOD(jump, NULL, pick_by_jump);
SLOT_METHOD(maglev, maglev_build, pick_by_table);
SLOT_METHOD(modulo, NULL, pick_by_remainder);
