/*
 * This is an intrusive, circular, doubly linked list for any module. It owns nothing and takes no
 * lock, so its user must keep it to one thread at a time. A zeroed node is in no list.
 */
#pragma once

#include <stdbool.h>

#include "base/array.h"

#define CONTAINER_OF(pointer, type, member) \
    ((type *)(void *)((char *)(pointer)-offsetof(type, member)))

/* The loop's body may remove `node`, but no other node. */
#define LIST_EACH(node, head)                                                              \
    for (struct list *node = (head)->next, *node##_following = node->next; node != (head); \
         node = node##_following, node##_following = node->next)

struct list {
    struct list *next;
    struct list *previous;
};

static inline void list_init(struct list *head)
{
    head->next = head;
    head->previous = head;
}

static inline bool list_is_empty(const struct list *head)
{
    return head->next == head;
}

static inline bool list_is_linked(const struct list *node)
{
    return node->next != NULL;
}

static inline void list_append(struct list *head, struct list *node)
{
    node->next = head;
    node->previous = head->previous;
    head->previous->next = node;
    head->previous = node;
}

/* Does nothing to a node that is in no list. */
static inline void list_remove(struct list *node)
{
    if (list_is_linked(node)) {
        node->previous->next = node->next;
        node->next->previous = node->previous;
        *node = (struct list){0};
    }
}

/* Moves every node of `from` to the end of `head`. */
static inline void list_append_all(struct list *head, struct list *from)
{
    LIST_EACH (node, from) {
        list_remove(node);
        list_append(head, node);
    }
}
