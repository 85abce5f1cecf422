/* Tells the operator what a reload changes. */
#pragma once

#include "config/config.h"

/* Copies the settings that need a restart, for the caller to release with settings_free(). */
void changes_remember(struct section *started, const struct config *config);

/*
 * Logs each difference between `old` and `new`, and returns their number. Settings that need a
 * restart are compared with `started` instead, as those are the values in force.
 */
size_t changes_log(const struct section *started, const struct config *old,
                   const struct config *new);

/* Changes that move keys although no setting shows them. */
bool changes_secret(const struct pool_config *old, const struct pool_config *new);
bool changes_positions(const struct pool_config *old, const struct pool_config *new);
