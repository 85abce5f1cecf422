/* Why something was refused, in words for the operator. Lives on the caller's stack. */
#pragma once

#include <stdbool.h>

struct problem {
    char text[768];
};

/* Both return false, so that a failing function can end with `return problem_set(...)`. */
__attribute__((format(printf, 2, 3))) bool problem_set(struct problem *problem, const char *format,
                                                       ...);

/* Puts "CONTEXT: " before the text that is already there. */
__attribute__((format(printf, 2, 3))) bool problem_prefix(struct problem *problem,
                                                          const char *format, ...);
