/* What a [pool] section needs once all its settings are read. */
#pragma once

#include "config/config.h"

/* Applies defaults, checks the settings against each other and builds the placement. */
bool pool_finish(struct pool_config *pool, unsigned *line, struct problem *problem);
