/*
 * Finds all the mistakes in a configuration file, for `mcring check`. The loader stops at the
 * first, so the text is loaded again and again, each time with the last mistake taken out.
 */
#pragma once

#include "config/config.h"

/* Start from zero, with `path` set. */
struct mistakes {
    const char *path;
    struct problem *items; /* Each text starts with the file's name and the line. */
    size_t count;
};

/*
 * Returns what is left of the configuration, for further checks, or NULL if nothing is. The caller
 * frees it. It has no discovered servers yet.
 */
struct config *mistakes_find(struct mistakes *mistakes);

/* Adds one whose text lacks the file's name. `context` is the struct mistakes. */
void mistakes_add(void *context, const struct problem *mistake);

/* Prints them in the order of their lines, and frees them. */
void mistakes_report(struct mistakes *mistakes);
