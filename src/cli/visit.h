/*
 * Joins each fleet of a configuration as a proxy without clients, for the `mcring fleet` commands.
 * Such a *visitor* founds nothing, has no vote, moves no key, and is not counted as a proxy. It
 * blocks, and runs the control loop on the caller's thread.
 */
#pragma once

#include "daemon/control.h"

struct visit {
    bool only_looks; /* It changes nothing but the notices of the record. */
    /*
     * This is called every few milliseconds until it returns true. It
     * may set `status`, which is the command's exit status.
     */
    bool (*attend)(struct visit *visit, struct fleets *fleets);
    int status;
    uint64_t deadline; /* At this time the visit fails. `attend` may move it. */

    struct control control;
    struct timer poll;
};

#define VISIT_PATIENCE_MS (30 * SECOND_MS)

/* If that fleet cannot be joined or the deadline has passed, it says why and sets `status`. */
bool visit_fails(struct visit *visit, const struct fleet *fleet);

/* With a NULL `path`, the configuration is that of a proxy started in this environment. */
int visit_run(struct visit *visit, const char *path);
