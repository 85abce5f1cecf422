#include "placement/placement.h"

#include <stdlib.h>

#include "base/decimal.h"
#include "base/memory.h"
#include "placement/ring.h"

struct placement {
    const struct hash_function *hash;
    size_t count;
    struct ring ring;
};

const char *scheme_name(enum scheme_kind scheme)
{
    return "ketama";
}

static uint64_t point_count(const struct placement_plan *plan, size_t index)
{
    uint64_t count = (plan->vnodes * plan->members[index].weight + WEIGHT_ONE / 2) / WEIGHT_ONE;
    return count > 0 ? count : 1;
}

bool placement_check(const struct placement_plan *plan, struct problem *problem)
{
    uint64_t total = 0;
    for (size_t index = 0; index < plan->count; index++)
        total += point_count(plan, index);
    return total <= RING_MOST_POINTS ||
           problem_set(problem,
                       "the ring would have %llu points and the limit is %llu; "
                       "lower vnodes or scale the weights down",
                       (unsigned long long)total, (unsigned long long)RING_MOST_POINTS);
}

static void add_points(struct ring *ring, const struct placement_plan *plan, size_t index)
{
    const char *label = plan->members[index].label;
    uint16_t rank = 0;
    for (size_t other = 0; other < plan->count; other++)
        rank += strcmp(plan->members[other].label, label) < 0;

    char *text = memory_zeroed(strlen(label) + 1 + DECIMAL_MAX_DIGITS, 1);
    char *number = slice_put(slice_put(text, slice_of(label)), SLICE("-"));
    for (uint64_t point = 0, count = point_count(plan, index); point < count; point++) {
        uint64_t hash = hash_xxh3(slice_between(text, decimal_put(number, point)));
        ring_add(ring, (uint32_t)(hash >> 32), (uint16_t)index, rank);
    }
    free(text);
}

struct placement *placement_build(const struct placement_plan *plan)
{
    struct placement *placement = memory_zeroed(1, sizeof *placement);
    placement->hash = &hash_functions[plan->hash];
    placement->count = plan->count;
    for (size_t index = 0; index < plan->count; index++)
        add_points(&placement->ring, plan, index);
    ring_finish(&placement->ring);
    return placement;
}

void placement_free(struct placement *placement)
{
    if (placement != NULL)
        ring_free(&placement->ring);
    free(placement);
}

static size_t first_point(const struct placement *placement, struct slice key)
{
    return ring_find(&placement->ring, (uint32_t)(placement->hash->compute(key) >> 32));
}

size_t placement_owner(const struct placement *placement, struct slice key)
{
    return ring_member(&placement->ring, first_point(placement, key));
}

size_t placement_list(const struct placement *placement, struct slice key, uint16_t *list,
                      size_t wanted)
{
    const struct ring *ring = &placement->ring;
    uint64_t listed[PLACEMENT_MOST_MEMBERS / 64] = {0};
    size_t count = 0;
    for (size_t point = first_point(placement, key); count < wanted && count < placement->count;
         point = (point + 1) % ring->count) {
        uint16_t member = ring_member(ring, point);
        if (!(listed[member / 64] >> member % 64 & 1))
            list[count++] = member;
        listed[member / 64] |= UINT64_C(1) << member % 64;
    }
    return count;
}
