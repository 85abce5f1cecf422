/* What a [pool] section needs once all its settings are read. */
#pragma once

#include "config/config.h"

/*
 * Applies defaults, checks the settings, discovers servers and builds the placement. Paths are
 * relative to the file `file_name`. On failure, `*line` is the line that `problem` is about.
 */
bool pool_finish(struct pool_config *pool, struct discovery_list *discoveries,
                 const char *file_name, const struct config_context *context, unsigned *line,
                 struct problem *problem);

/* Something about a valid pool that its author may not expect. False if there is nothing. */
bool pool_advice(const struct pool_config *pool, struct problem *advice);

/* False if the proxy would send requests to itself, as the default ports invite. `file_name` may be
 * NULL. */
bool pool_check_for_loop(const struct pool_config *pool, const struct address_list *listening,
                         const char *file_name, struct problem *problem);
