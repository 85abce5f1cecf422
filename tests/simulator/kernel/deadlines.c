#include "simulator/kernel/deadlines.h"

#include "simulator/kernel/bytes.h"

static bool is_before(const struct deadline *left, const struct deadline *right)
{
    return left->at != right->at ? left->at < right->at : left->order < right->order;
}

static void put(struct deadlines *heap, size_t place, struct deadline *deadline)
{
    heap->items[place - 1] = deadline;
    deadline->place = place;
}

static void settle(struct deadlines *heap, size_t place, struct deadline *deadline)
{
    for (; place > 1 && is_before(deadline, heap->items[place / 2 - 1]); place /= 2)
        put(heap, place, heap->items[place / 2 - 1]);
    for (size_t child; (child = 2 * place) <= heap->count; place = child) {
        child += child < heap->count && is_before(heap->items[child], heap->items[child - 1]);
        if (!is_before(heap->items[child - 1], deadline))
            break;
        put(heap, place, heap->items[child - 1]);
    }
    put(heap, place, deadline);
}

void deadlines_set(struct deadlines *heap, struct deadline *deadline, uint64_t at)
{
    deadline->at = at;
    deadline->order = heap->added++;
    if (!deadline_is_set(deadline)) {
        APPEND(heap->items, heap->count, deadline);
        deadline->place = heap->count;
    }
    settle(heap, deadline->place, deadline);
}

void deadlines_remove(struct deadlines *heap, struct deadline *deadline)
{
    if (!deadline_is_set(deadline))
        return;
    struct deadline *last = heap->items[--heap->count];
    if (last != deadline)
        settle(heap, deadline->place, last);
    deadline->place = 0;
}
