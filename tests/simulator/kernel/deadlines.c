#include "simulator/kernel/deadlines.h"

#include "simulator/kernel/bytes.h"

/* Which way a comparison goes cannot be predicted, so this has no branch. */
static bool is_before(const struct heap_entry *left, const struct heap_entry *right)
{
    return left->at < right->at + (left->order < right->order);
}

static void put(struct deadlines *heap, size_t place, struct heap_entry entry)
{
    heap->items[place - 1] = entry;
    entry.deadline->place = place;
}

static void settle(struct deadlines *heap, size_t place, struct heap_entry entry)
{
    struct heap_entry *items = heap->items;
    for (; place > 1 && is_before(&entry, &items[place / 2 - 1]); place /= 2)
        put(heap, place, items[place / 2 - 1]);
    for (size_t child; (child = 2 * place) <= heap->count; place = child) {
        if (child < heap->count)
            child += is_before(&items[child], &items[child - 1]);
        if (!is_before(&items[child - 1], &entry))
            break;
        put(heap, place, items[child - 1]);
    }
    put(heap, place, entry);
}

void deadlines_set(struct deadlines *heap, struct deadline *deadline, uint64_t at)
{
    struct heap_entry entry = {MIN(at, UINT64_MAX - 1), heap->added++, deadline};
    deadline->at = at;
    if (!deadline_is_set(deadline)) {
        APPEND(heap->items, heap->count, entry);
        deadline->place = heap->count;
    }
    settle(heap, deadline->place, entry);
}

void deadlines_remove(struct deadlines *heap, struct deadline *deadline)
{
    if (!deadline_is_set(deadline))
        return;
    struct heap_entry last = heap->items[--heap->count];
    if (last.deadline != deadline)
        settle(heap, deadline->place, last);
    deadline->place = 0;
}
