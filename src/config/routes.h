/* Which pool a key belongs to. */
#pragma once

#include "config/config.h"

/* Checks the pools' prefixes against each other, and fills in `routes` and `default_pool`. */
bool routes_build(struct config *config, unsigned *line, struct problem *problem);
