#include "placement/placement.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/decimal.h"
#include "base/memory.h"
#include "placement/method.h"

static char *label_of(const struct member *member, enum label_style style)
{
    static const char *const path_endings[] = {
        [LABEL_PLAIN] = "", [LABEL_SHORT] = ":0", [LABEL_TWEMPROXY] = ":"};
    char label[PLACEMENT_LONGEST_LABEL + 1];
    if (member->name != NULL || style == LABEL_ADDRESS)
        snprintf(label, sizeof label, "%s", member->name != NULL ? member->name : member->address);
    else if (member->port == 0)
        snprintf(label, sizeof label, "%s%s", member->host, path_endings[style]);
    else if (member->port == 11211 && style != LABEL_PLAIN)
        snprintf(label, sizeof label, "%s", member->host);
    else
        snprintf(label, sizeof label, "%s:%u", member->host, member->port);
    return memory_string(slice_of(label));
}

static int compare_seats(const void *left_seat, const void *right_seat, void *scheme)
{
    const struct seat *left = left_seat, *right = right_seat;
    enum member_order order = ((const struct scheme *)scheme)->order;
    int result = 0;
    if (order == ORDER_LABEL_SHORTEST_FIRST)
        result = (int)strlen(left->label) - (int)strlen(right->label);
    if (result == 0 && order != ORDER_LISTED && order != ORDER_LISTED_LAST_FIRST)
        result = strcmp(left->label, right->label);
    if (result == 0)
        result = left->member - right->member;
    return order == ORDER_LISTED_LAST_FIRST || order == ORDER_LABEL_LAST_FIRST ? -result : result;
}

static void seat_members(struct placement *placement, const struct member *members)
{
    placement->seats = memory_zeroed(placement->count, sizeof *placement->seats);
    placement->seat_of_member = memory_zeroed(placement->count, sizeof *placement->seat_of_member);
    for (size_t index = 0; index < placement->count; index++) {
        struct seat *seat = &placement->seats[index];
        seat->label = label_of(&members[index], placement->scheme->label);
        seat->seed = hash_of(HASH_XXH3, slice_of(seat->label));
        seat->weight = members[index].weight;
        seat->member = (uint16_t)index;
        placement->total_weight += seat->weight;
    }
    qsort_r(placement->seats, placement->count, sizeof *placement->seats, compare_seats,
            (void *)placement->scheme);
    uint64_t slots = 0;
    for (size_t index = 0; index < placement->count; index++) {
        struct seat *seat = &placement->seats[index];
        placement->seat_of_member[seat->member] = (uint16_t)index;
        seat->slots_end = slots += seat->weight / WEIGHT_ONE;
        seat->share = placement_fair_share(placement, seat->member);
    }
}

struct placement *placement_build(const struct placement_plan *plan, struct problem *problem)
{
    struct placement *placement = memory_zeroed(1, sizeof *placement);
    placement->plan = *plan;
    placement->plan.members = NULL;
    placement->scheme = &schemes[plan->scheme];
    placement->hash = &hash_functions[plan->hash];
    placement->count = plan->count;
    seat_members(placement, plan->members);
    const struct method *method = placement->scheme->method;
    if (method->build == NULL || method->build(placement, problem))
        return placement;
    placement_free(placement);
    return NULL;
}

void placement_free(struct placement *placement)
{
    if (placement == NULL)
        return;
    for (size_t index = 0; index < placement->count; index++)
        free(placement->seats[index].label);
    free(placement->seats);
    free(placement->seat_of_member);
    free(placement->table);
    ring_free(&placement->ring);
    free(placement);
}

static struct slice part_that_counts(const struct placement_plan *plan, struct slice key)
{
    size_t skipped = 0;
    for (size_t index = 0; index < plan->skipped_prefix_count; index++) {
        struct slice prefix = slice_of(plan->skipped_prefixes[index]);
        if (prefix.length > skipped && slice_starts_with(key, prefix))
            skipped = prefix.length;
    }
    key = slice_after(key, skipped);
    const char *opener = plan->tag != NULL ? memchr(key.data, plan->tag[0], key.length) : NULL;
    if (opener == NULL)
        return key;
    const char *closer = memchr(opener + 1, plan->tag[1], (size_t)(slice_end(key) - opener - 1));
    return closer != NULL && closer > opener + 1 ? slice_between(opener + 1, closer) : key;
}

size_t placement_owner(const struct placement *placement, struct slice key)
{
    key = part_that_counts(&placement->plan, key);
    return placement->seats[placement->scheme->method->first(placement, key)].member;
}

size_t placement_list(const struct placement *placement, struct slice key, uint16_t *list,
                      size_t wanted)
{
    struct shortlist shortlist = {list,
                                  .wanted = wanted < placement->count ? wanted : placement->count};
    placement->scheme->method->list(placement, part_that_counts(&placement->plan, key), &shortlist);
    for (size_t seat = 0; shortlist.count < shortlist.wanted; seat++)
        shortlist_offer(&shortlist, seat);
    for (size_t index = 0; index < shortlist.count; index++)
        list[index] = placement->seats[list[index]].member;
    return shortlist.count;
}

double placement_share(const struct placement *placement, size_t member)
{
    return placement->seats[placement->seat_of_member[member]].share;
}

double placement_fair_share(const struct placement *placement, size_t member)
{
    return (double)placement->seats[placement->seat_of_member[member]].weight /
           (double)placement->total_weight;
}

size_t placement_owner_of_part(const struct placement *placement, uint32_t part, uint32_t count)
{
    const struct ring *ring = &placement->ring;
    if (ring->count > 0) {
        uint32_t middle = (uint32_t)(((UINT64_C(2) * part + 1) << 31) / count);
        return placement->seats[ring_owner(ring, ring_find(ring, middle))].member;
    }
    char key[DECIMAL_MAX_DIGITS];
    return placement_owner(placement, slice_between(key, decimal_put(key, part)));
}
