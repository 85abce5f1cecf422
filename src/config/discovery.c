#include "config/discovery.h"

#include <stdlib.h>

#include "base/memory.h"
#include "config/lists.h"

static const struct discovery *find(const struct discovery_list *list, const struct address *name)
{
    for (size_t index = 0; list != NULL && index < list->count; index++) {
        if (address_equal(&list->items[index].name, name))
            return &list->items[index];
    }
    return NULL;
}

static int in_natural_order(const void *left, const void *right)
{
    return strverscmp(((const struct address *)left)->text, ((const struct address *)right)->text);
}

/* The addresses are sorted, so that the order of the answer moves no key under any placement. */
static void resolve(struct discovery *discovery)
{
    struct endpoint *endpoints;
    struct address_list *found = &discovery->found;
    found->count = address_resolve(&discovery->name, &endpoints, &discovery->failure);
    found->items = memory_zeroed(found->count, sizeof *found->items);
    for (size_t index = 0; index < found->count; index++)
        found->items[index] = address_of_endpoint(&endpoints[index]);
    qsort(found->items, found->count, sizeof *found->items, in_natural_order);
    discovery->failed = found->count == 0;
    free(endpoints);
}

const struct discovery *discovery_find(struct discovery_list *list, const struct address *name,
                                       const struct discovery_list *known, bool resolves)
{
    if (find(list, name) != NULL)
        return find(list, name);
    list->items = memory_resize(list->items, list->count + 1, sizeof *list->items);
    struct discovery *discovery = &list->items[list->count++];
    *discovery = (struct discovery){.name = *name};
    if (resolves)
        resolve(discovery);
    const struct discovery *before = find(known, name);
    if (discovery->found.count == 0 && before != NULL) {
        free(discovery->found.items);
        discovery->found = lists_copy_addresses(&before->found);
    }
    return discovery;
}

bool discovery_lists_equal(const struct discovery_list *left, const struct discovery_list *right)
{
    for (size_t name = 0; name < left->count; name++) {
        const struct address_list *ours = &left->items[name].found,
                                  *theirs = &right->items[name].found;
        if (ours->count != theirs->count)
            return false;
        for (size_t index = 0; index < ours->count; index++) {
            if (!address_equal(&ours->items[index], &theirs->items[index]))
                return false;
        }
    }
    return true;
}

const struct discovery *discovery_first_unknown(const struct discovery_list *list)
{
    for (size_t index = 0; index < list->count; index++) {
        if (list->items[index].found.count == 0)
            return &list->items[index];
    }
    return NULL;
}
