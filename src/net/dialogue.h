/* A blocking, line-by-line connection, for threads that run no loop. It must not be moved. */
#pragma once

#include <stdatomic.h>

#include "net/address.h"
#include "net/stream.h"

struct dialogue {
    struct loop loop;
    _Atomic ptrdiff_t buffer_bytes;
    struct stream stream;
    struct timer tick;
    uint64_t timeout;              /* milliseconds, for each wait */
    const _Atomic bool *cancelled; /* ends a wait early; or NULL */
    /* Called at least every few milliseconds of a wait, which ends if it returns false; or NULL. */
    bool (*keeps_waiting)(void *context);
    void *context;
    bool has_failed;
    struct problem problem; /* after a failure */
};

/* On failure too the caller must call dialogue_close(). */
bool dialogue_open(struct dialogue *dialogue, const struct endpoint *endpoint,
                   struct tls_choice tls, uint64_t timeout, const _Atomic bool *cancelled);
void dialogue_close(struct dialogue *dialogue);

/* For short texts only. They go out while the answer is awaited. */
__attribute__((format(printf, 2, 3))) bool dialogue_say(struct dialogue *dialogue,
                                                        const char *format, ...);

/* `*line` lacks its terminator, and lasts until the next call. */
bool dialogue_hear(struct dialogue *dialogue, struct slice *line);
