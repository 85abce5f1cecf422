/* The `state` option of a server, by which one file describes both sides of a change. */
#pragma once

#include "config/config.h"

bool marks_parse(struct slice word, struct server_config *server, struct problem *problem);

/* Sets `config->step`, and keeps the servers of the side in force, or those of the other. */
bool marks_apply(struct config *config, bool is_other_side, unsigned *line,
                 struct problem *problem);
