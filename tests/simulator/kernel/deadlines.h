/*
 * A heap of deadlines. Equal ones leave in the order in which they came. The heap owns none of
 * them, and zeroed heaps and deadlines are empty and unset.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct deadline {
    uint64_t at;
    size_t place; /* It counts from 1, and is 0 while the deadline is in no heap. */
};

struct deadlines {
    struct heap_entry {
        uint64_t at;
        uint64_t order;
        struct deadline *deadline;
    } * items;
    size_t count;
    uint64_t added;
};

/* Adds the deadline, or moves it if it is there already. */
void deadlines_set(struct deadlines *heap, struct deadline *deadline, uint64_t at);

/* Does nothing to a deadline that is not set. */
void deadlines_remove(struct deadlines *heap, struct deadline *deadline);

static inline struct deadline *deadlines_first(const struct deadlines *heap)
{
    return heap->count > 0 ? heap->items[0].deadline : NULL;
}

static inline bool deadline_is_set(const struct deadline *deadline)
{
    return deadline->place != 0;
}
