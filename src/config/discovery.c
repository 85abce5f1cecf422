#include "config/discovery.h"

#include <stdlib.h>
#include <time.h>

#include "base/memory.h"

const char *discovery_setting(enum discovery_kind kind)
{
    static const char *const names[] = {"discover", "discover_srv", "discover_cluster"};
    return names[kind];
}

const struct discovery *discovery_find(const struct discovery_list *list, enum discovery_kind kind,
                                       const struct address *name)
{
    for (size_t index = 0; list != NULL && index < list->count; index++) {
        if (list->items[index].kind == kind && address_equal(&list->items[index].name, name))
            return &list->items[index];
    }
    return NULL;
}

/* A server starts with its address, so this compares either. */
static int in_natural_order(const void *left, const void *right)
{
    return strverscmp(((const struct address *)left)->text, ((const struct address *)right)->text);
}

static const struct discovered_server *search(const struct discovered_server *servers, size_t count,
                                              const struct address *address)
{
    return count > 0 ? bsearch(address, servers, count, sizeof *servers, in_natural_order) : NULL;
}

const struct discovered_server *discovery_find_server(const struct discovery_list *list,
                                                      const struct address *address)
{
    for (size_t index = 0; list != NULL && index < list->count; index++) {
        const struct discovered_server *server =
            search(list->items[index].servers, list->items[index].count, address);
        if (server != NULL)
            return server;
    }
    return NULL;
}

static struct discovery copy_of(const struct discovery *discovery)
{
    struct discovery copy = *discovery;
    copy.servers = memory_zeroed(copy.count, sizeof *copy.servers);
    for (size_t index = 0; index < copy.count; index++)
        copy.servers[index] = discovery->servers[index];
    return copy;
}

const struct discovery *discovery_add(struct discovery_list *list, const struct server_config *line,
                                      size_t pool, const struct discovery_list *known)
{
    const struct discovery *found = discovery_find(list, line->kind, &line->address);
    if (found != NULL)
        return found;
    found = discovery_find(known, line->kind, &line->address);
    list->items = memory_resize(list->items, list->count + 1, sizeof *list->items);
    struct discovery *added = &list->items[list->count++];
    *added = found != NULL ? copy_of(found) : (struct discovery){line->kind, line->address};
    added->pool = pool;
    return added;
}

struct discovery_list discovery_list_copy(const struct discovery_list *list)
{
    struct discovery_list copy = {memory_zeroed(list->count, sizeof *list->items), list->count};
    for (size_t index = 0; index < list->count; index++)
        copy.items[index] = copy_of(&list->items[index]);
    return copy;
}

/* The order of an answer then moves no key under any placement. Returns the new count. */
static size_t sort_and_drop_twins(struct discovered_server *servers, size_t count)
{
    size_t kept = 0;
    qsort(servers, count, sizeof *servers, in_natural_order);
    ARRAY_EACH (server, servers, count) {
        if (kept == 0 || in_natural_order(&servers[kept - 1], server) != 0)
            servers[kept++] = *server;
    }
    return kept;
}

void discovery_take_answer(struct discovery *discovery, struct discovered_server *servers,
                           size_t count, uint64_t grace, uint64_t now)
{
    size_t answered = count = sort_and_drop_twins(servers, count);
    servers = memory_resize(servers, count + discovery->count, sizeof *servers);
    ARRAY_EACH (server, servers, answered)
        server->seen_at = now;
    ARRAY_EACH (old, discovery->servers, discovery->count) {
        uint64_t since = old->missing_since != 0 ? old->missing_since : now;
        if (now - since < grace && count < PLACEMENT_MOST_MEMBERS &&
            search(servers, answered, &old->address) == NULL)
            servers[count++] = (struct discovered_server){old->address, .missing_since = since};
    }
    free(discovery->servers);
    discovery->servers = servers;
    discovery->count = sort_and_drop_twins(servers, count);
}

static bool has_same_servers(const struct discovery *ours, const struct discovery *theirs)
{
    for (size_t index = 0; index < ours->count && ours->count == theirs->count; index++) {
        if (!address_equal(&ours->servers[index].address, &theirs->servers[index].address))
            return false;
    }
    return ours->count == theirs->count;
}

bool discovery_lists_equal(const struct discovery_list *left, const struct discovery_list *right)
{
    for (size_t index = 0; index < left->count; index++) {
        if (!has_same_servers(&left->items[index], &right->items[index]))
            return false;
    }
    return true;
}

void discovery_list_refuse(struct discovery_list *list, const struct discovery_list *in_use,
                           const struct problem *reason)
{
    ARRAY_EACH (discovery, list->items, list->count) {
        const struct discovery *used = &in_use->items[discovery - list->items];
        if (has_same_servers(discovery, used))
            continue;
        struct discovery restored = copy_of(used);
        ARRAY_EACH (server, restored.servers, restored.count)
            server->given.length = 0;
        free(discovery->servers);
        *discovery = restored;
        discovery->is_refused = true;
        discovery->failed_at = time(NULL);
        discovery->failure = *reason;
    }
}

const struct discovery *discovery_first_unknown(const struct discovery_list *list)
{
    for (size_t index = 0; index < list->count; index++) {
        if (list->items[index].count == 0)
            return &list->items[index];
    }
    return NULL;
}
