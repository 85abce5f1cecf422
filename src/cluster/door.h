/* Accepts clients on the control thread and deals them out to the workers in turn. */
#pragma once

#include "cluster/cluster.h"

struct door {
    struct cluster *cluster;
    struct listener **listeners;
    size_t count;
    size_t next_worker;
};

/* Listens on the configured addresses. On failure too the caller must call door_close(). */
bool door_open(struct door *door, struct cluster *cluster, struct problem *problem);

/* Accepts a zeroed or closed door. */
void door_close(struct door *door);
