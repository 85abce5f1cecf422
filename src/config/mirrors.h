/*
 * Reads and checks the `mirror` lines of a configuration, on the loader's thread. The configuration
 * owns the result. The functions that can fail set `problem->line`.
 */
#pragma once

#include "config/config.h"

/* The setting_adder of `mirror`. */
bool mirrors_add(void *field, struct slice item, struct problem *problem);

/* Finds the pool of each line, and sets `is_mirror`. The pools must have their servers. */
bool mirrors_find_pools(struct config *config, struct problem *problem);

/* Sets `is_only_mirror` and `is_on_trial`, once it is known which pools take clients' keys. */
void mirrors_finish(struct config *config);

const char *mirror_commands_name(enum mirror_commands commands);
