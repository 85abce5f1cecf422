/*
 * This module completes the pools of a configuration once their settings are read, on the loader's
 * thread. The configuration owns what it builds.
 */
#pragma once

#include "config/config.h"

/*
 * Applies state marks and defaults, checks the settings, adds discovered servers, and builds
 * placements and prefix routes. Paths are relative to the file `file_name`. Sets `problem->line` on
 * failure.
 */
bool pools_finish(struct config *config, const char *file_name,
                  const struct config_context *context, struct problem *problem);

/* Checks and builds a pool that has some servers, and no settings but those of a ring. */
bool pool_finish_ring(struct pool_config *pool, struct problem *problem);

/* Sets `fingerprint` and `ring_id` from the rest of the pool. */
void pool_set_fingerprints(struct pool_config *pool);
