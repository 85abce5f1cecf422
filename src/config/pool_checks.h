/*
 * Checks of a pool that is already valid and complete. daemon/ and cli/ call them, on any thread.
 * They only borrow the pool.
 */
#pragma once

#include "config/config.h"

/* Calls `advise` for each way in which a valid pool may not do what its author expects. */
void pool_advise(const struct config *config, const struct pool_config *pool,
                 void (*advise)(const char *advice));

/* Fails if the proxy would send requests to itself. `file_name` may be NULL. */
bool pool_check_for_loop(const struct pool_config *pool, const struct address_list *listening,
                         const char *file_name, struct problem *problem);
