/*
 * A lookup resolves a server's name without blocking the control thread, and frees itself. It runs
 * getaddrinfo as a job, because libevent's resolver truncates large answers and ignores nsswitch.
 */
#pragma once

#include "net/address.h"
#include "net/loop.h"

struct resolution {
    struct endpoint *endpoints;
    size_t count; /* A failed lookup has a count of 0. */
    struct problem problem;
};

/* The callback runs on the loop's thread. It borrows the result, and the lookup then ends. */
typedef void lookup_callback(void *context, const struct resolution *result);

/* Never calls `done` before it returns. */
struct lookup *lookup_start(struct loop *loop, const struct address *address, lookup_callback *done,
                            void *context);

/* Keeps `done` from running. Run loop_read_mail() before destroying the loop. Accepts NULL. */
void lookup_cancel(struct lookup *lookup);
