/*
 * An orderly stop: a grace period for clients, then the requests in flight, then the hints. Each
 * stage has a deadline. The daemon owns it, and it runs on the control thread.
 */
#pragma once

#include "daemon/acceptor.h"

enum shutdown_stage {
    SHUTDOWN_GRACE,
    SHUTDOWN_DRAINING,
    SHUTDOWN_REPAIRING,
};

struct shutdown {
    struct acceptor *acceptor;
    enum shutdown_stage stage;
    uint64_t deadline;
    bool has_dropped_backlogs;
    struct timer poll;
};

/* It ends by stopping the control loop. If that stops sooner, call timer_stop() on `poll`. */
void shutdown_begin(struct shutdown *shutdown, struct acceptor *acceptor, uint64_t grace);
