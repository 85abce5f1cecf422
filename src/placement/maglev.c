/* Maglev's table: servers take turns, each claiming the next free slot of its own permutation. */
#include <stdlib.h>

#include "base/memory.h"
#include "placement/method.h"

#define FREE_SLOT UINT16_MAX

struct player {
    uint64_t weight;
    uint32_t turn; /* the number of its next turn, from 1 */
    uint32_t slot;
    uint32_t step;
    uint16_t seat;
};

/* Turn k comes at time k / weight. */
static bool is_earlier(const struct player *left, const struct player *right)
{
    uint64_t left_time = left->turn * right->weight, right_time = right->turn * left->weight;
    return left_time != right_time ? left_time < right_time : left->seat < right->seat;
}

static void sink(struct player *heap, size_t count, size_t index)
{
    struct player sinking = heap[index];
    for (size_t child; (child = 2 * index + 1) < count; index = child) {
        child += child + 1 < count && is_earlier(&heap[child + 1], &heap[child]);
        if (!is_earlier(&heap[child], &sinking))
            break;
        heap[index] = heap[child];
    }
    heap[index] = sinking;
}

static void take_turn(struct player *player, uint16_t *table)
{
    while (table[player->slot] != FREE_SLOT) {
        player->slot += player->step;
        player->slot -= player->slot >= MAGLEV_SLOTS ? MAGLEV_SLOTS : 0;
    }
    table[player->slot] = player->seat;
    player->turn++;
}

bool maglev_build(struct placement *placement, struct problem *problem)
{
    size_t count = placement->count;
    struct player *heap = memory_zeroed(count, sizeof *heap);
    for (size_t index = count; index-- > 0;) {
        const struct seat *seat = &placement->seats[index];
        heap[index] = (struct player){
            .weight = seat->weight,
            .turn = 1,
            .slot = (uint32_t)(seat->seed % MAGLEV_SLOTS),
            .step = (uint32_t)(hash_mix(seat->seed) % (MAGLEV_SLOTS - 1) + 1),
            .seat = (uint16_t)index,
        };
        sink(heap, count, index);
    }
    placement->table = memory_resize(NULL, MAGLEV_SLOTS, sizeof *placement->table);
    memset(placement->table, 0xff, MAGLEV_SLOTS * sizeof *placement->table);
    for (size_t filled = 0; filled < MAGLEV_SLOTS; filled++) {
        take_turn(&heap[0], placement->table);
        sink(heap, count, 0);
    }
    for (size_t index = 0; index < count; index++)
        placement->seats[heap[index].seat].share = (double)(heap[index].turn - 1) / MAGLEV_SLOTS;
    free(heap);
    return true;
}
