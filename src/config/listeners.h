/*
 * The listeners of a configuration: those of [proxy], and those that pools have to themselves. The
 * loader, daemon/ and cli/ call it, on any thread. It keeps nothing.
 */
#pragma once

#include "config/config.h"

/* Checks them, and drops the default one if every pool is reached by its own alone. */
bool listeners_finish(struct config *config, struct problem *problem);

/* Returns every address without TLS at which clients connect. The caller frees its `items`. */
struct address_list listeners_without_tls(const struct config *config);

/* Calls `report` for each listener whose address an earlier one takes. */
void listeners_find_clashes(const struct config *config,
                            void (*report)(void *context, const struct problem *clash),
                            void *context);

/* Returns true and sets `advice` if the pool shares a server with one behind another listener. */
bool listeners_advice(const struct config *config, const struct pool_config *pool,
                      struct problem *advice);
