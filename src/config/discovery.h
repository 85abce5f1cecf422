/*
 * Keeps what `discover`, `discover_srv` and `discover_cluster` have found. It does no I/O:
 * discovery/ looks the names up, and the loader adds the servers to their pools. A list owns all
 * that it points to, and belongs to one thread unless it is a configuration's.
 */
#pragma once

#include "config/config.h"

/* Returns the name of the setting. */
const char *discovery_setting(enum discovery_kind kind);

/* Both accept a NULL list, and return NULL if there is no such item. */
const struct discovery *discovery_find(const struct discovery_list *list, enum discovery_kind kind,
                                       const struct address *name);
const struct discovered_server *discovery_find_server(const struct discovery_list *list,
                                                      const struct address *address);

/* Returns the item of `list` for a pool's line. If it is new, it starts as in `known`. */
const struct discovery *discovery_add(struct discovery_list *list, const struct server_config *line,
                                      size_t pool, const struct discovery_list *known);

struct discovery_list discovery_list_copy(const struct discovery_list *list);

/*
 * Takes over the servers of an answer, which must have some. One that it lacks stays for `grace`
 * milliseconds from the first answer that lacked it.
 */
void discovery_take_answer(struct discovery *discovery, struct discovered_server *servers,
                           size_t count, uint64_t grace, uint64_t now);

/* Compares the servers in two lists, which must have the same names in the same order. */
bool discovery_lists_equal(const struct discovery_list *left, const struct discovery_list *right);

/* Puts each name whose servers differ from those `in_use` back as it is there, and notes why. */
void discovery_list_refuse(struct discovery_list *list, const struct discovery_list *in_use,
                           const struct problem *reason);

/* Returns the first name of which no server is known, or NULL. */
const struct discovery *discovery_first_unknown(const struct discovery_list *list);

/* Returns how long a server stays after it has left the answers of that kind. */
static inline uint64_t discovery_grace(const struct pool_config *pool, enum discovery_kind kind)
{
    /* A cluster lists its nodes while they are down, so one that it drops was removed. */
    return kind != DISCOVER_CLUSTER ? pool->discover_grace : 0;
}
