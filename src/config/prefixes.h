/*
 * Decides which pool takes the keys with each prefix, and which takes the rest. config/pool.h calls
 * it on the loader's thread, and the configuration owns what it builds.
 */
#pragma once

#include "config/config.h"

/* Sets `routes` and `default_pool`. Sets `problem->line` on failure. */
bool prefixes_build_routes(struct config *config, struct problem *problem);
