/* The `discover` setting: every address of a name is a server. */
#pragma once

#include "config/config.h"

/*
 * Finds the addresses of `name`, blocking, if `resolves`. Otherwise, or if that finds none, copies
 * them from `known`. Appends the result to `list`, unless it has that name already.
 */
const struct discovery *discovery_find(struct discovery_list *list, const struct address *name,
                                       const struct discovery_list *known, bool resolves);

/* Adds the found addresses that `servers` lacks. */
bool discovery_add_servers(const struct discovery *discovery, struct server_list *servers,
                           unsigned line, struct problem *problem);

/* For two lists of the same names. */
bool discovery_lists_equal(const struct discovery_list *left, const struct discovery_list *right);

/* The first name of which no address is known; or NULL. */
const struct discovery *discovery_first_unknown(const struct discovery_list *list);

void discovery_list_free(struct discovery_list *list);
