/* An orderly stop: a grace period for clients, then the requests in flight, then the hints. */
#pragma once

#include "cluster/door.h"

enum stop_stage {
    STOP_GRACE,
    STOP_DRAINING,
    STOP_REPAIRING,
};

struct stop {
    struct door *door;
    enum stop_stage stage;
    uint64_t deadline;
    struct timer poll;
};

/* Ends by stopping the cluster's loop. If that stops sooner, call timer_stop() on `poll`. */
void stop_begin(struct stop *stop, struct door *door, uint64_t grace);
