/*
 * Resolves a name without blocking the loop. Each lookup runs getaddrinfo on a short-lived thread,
 * because libevent's resolver truncates large answers and ignores nsswitch.
 */
#pragma once

#include "net/address.h"
#include "net/loop.h"

struct resolution {
    struct endpoint *endpoints;
    size_t count; /* 0 on failure */
    struct problem problem;
};

/* Runs on the loop's thread. The result is borrowed, and the lookup is gone afterwards. */
typedef void lookup_callback(void *context, const struct resolution *result);

/* Never calls `done` before it returns. */
struct lookup *lookup_start(struct loop *loop, const struct address *address, lookup_callback *done,
                            void *context);

/* `done` will not be called. Call loop_read_mail() before destroying the loop. Accepts NULL. */
void lookup_cancel(struct lookup *lookup);
