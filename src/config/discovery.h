/*
 * Under the `discover` setting, every address of a name is a server. The loader and daemon/ look
 * names up here, on a job's thread once the proxy is serving. A list owns its addresses.
 */
#pragma once

#include "config/config.h"

/*
 * Finds the addresses of `name`, blocking, if `resolves`. Otherwise, or if that finds none, copies
 * them from `known`. Appends the result to `list`, unless it has that name already.
 */
const struct discovery *discovery_find(struct discovery_list *list, const struct address *name,
                                       const struct discovery_list *known, bool resolves);

/* Compares the addresses in two lists, which must have the same names in the same order. */
bool discovery_lists_equal(const struct discovery_list *left, const struct discovery_list *right);

/* Returns the first name of which no address is known, or NULL. */
const struct discovery *discovery_first_unknown(const struct discovery_list *list);
