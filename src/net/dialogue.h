/* A blocking, line-by-line connection, for threads that run no loop. */
#pragma once

#include <stdatomic.h>

#include "net/address.h"

#define DIALOGUE_BUFFER 65536

struct dialogue {
    int descriptor;
    uint64_t timeout;              /* milliseconds, for each wait */
    const _Atomic bool *cancelled; /* ends a wait early; or NULL */
    struct problem problem;        /* after a failure */
    size_t start;
    size_t end;
    char buffer[DIALOGUE_BUFFER];
};

/* On failure too the caller must call dialogue_close(). */
bool dialogue_open(struct dialogue *dialogue, const struct endpoint *endpoint, uint64_t timeout,
                   const _Atomic bool *cancelled);
void dialogue_close(struct dialogue *dialogue);

/* For short texts only. */
__attribute__((format(printf, 2, 3))) bool dialogue_say(struct dialogue *dialogue,
                                                        const char *format, ...);

/* `*line` lacks its terminator, and lasts until the next call. */
bool dialogue_hear(struct dialogue *dialogue, struct slice *line);
