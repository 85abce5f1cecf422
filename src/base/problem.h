/*
 * A problem says why something failed, in words for the operator. Any module may fill one in, on
 * any thread. The caller owns it, usually on its stack, and it needs no freeing.
 */
#pragma once

#include <stdbool.h>

struct problem {
    char text[768];
    unsigned line; /* Only config/ uses this: it is the line of the file being read or checked. */
};

/* Both functions return false, so that a failing function can `return problem_set(...)`. */
__attribute__((format(printf, 2, 3))) bool problem_set(struct problem *problem, const char *format,
                                                       ...);

/* Puts "CONTEXT: " before the text that is already there. */
__attribute__((format(printf, 2, 3))) bool problem_prefix(struct problem *problem,
                                                          const char *format, ...);
