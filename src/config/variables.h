/*
 * Replaces ${NAME} and ${NAME:-DEFAULT} in a setting's value from the environment, and $${ with ${.
 * The loader calls it, on its own thread.
 */
#pragma once

#include "config/settings.h"

static inline bool variables_are_in(struct slice value)
{
    return memmem(value.data, value.length, "${", 2) != NULL;
}

/*
 * Whether the value is valid as it stands, as in a prefix or a path. Files from before variables
 * may have such text, so it is expanded only under `expand_variables = on`.
 */
bool variables_could_be_text(enum section_kind kind, struct slice name, struct slice value);

/* Returns a string for the caller to free, or NULL with `problem` set. */
char *variables_expand(struct slice value, struct problem *problem);
