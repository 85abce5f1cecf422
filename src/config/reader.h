/*
 * Reads ini text with inih, guarding against what inih would misread: long lines, indentation,
 * # comments, empty sections and text after a header. Knows nothing of mcring's settings.
 */
#pragma once

#include "base/problem.h"
#include "base/slice.h"

/* Each gets trimmed text without comments, borrowed for the call, and returns false to stop. */
struct reader_callbacks {
    bool (*section)(void *context, struct slice header, unsigned line, struct problem *problem);
    bool (*setting)(void *context, struct slice name, struct slice value, unsigned line,
                    struct problem *problem);
    void *context;
};

/* On failure, `*line` is the line that `problem` is about. */
bool reader_read(struct slice bytes, const struct reader_callbacks *callbacks, unsigned *line,
                 struct problem *problem);
