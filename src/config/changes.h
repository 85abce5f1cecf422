/*
 * This module tells the operator how two configurations differ. daemon/ logs a reload with it on
 * the control thread, and `mcring plan` warns with it. It only borrows the configurations.
 */
#pragma once

#include "config/config.h"

/* Copies the settings that need a restart, for the caller to release with section_free(). */
void changes_remember(struct section *started, const struct config *config);

/*
 * Logs each difference between `old` and `new`, and returns their number. Settings that need a
 * restart are compared with `started` instead, as those are the values in force.
 */
size_t changes_log(const struct section *started, const struct config *old,
                   const struct config *new);

/* A new hash secret or a new order of servers moves keys, although no setting's text changes. */
bool changes_secret(const struct pool_config *old, const struct pool_config *new);
bool changes_positions(const struct pool_config *old, const struct pool_config *new);
