/*
 * Decides how often a loop should look at its sockets. Pure.
 *
 * Waking a thread costs more than serving a request. While many clients wait and their requests
 * queue at the servers anyway, a short pause between passes gathers larger batches, for us and for
 * the servers, and so shortens that queue. Otherwise there is no pause: distance alone is not a
 * queue.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Start from zero. Times are in nanoseconds. */
struct pacer {
    bool enabled;
    uint32_t waiting_clients; /* kept up to date by the owner */
    uint64_t queueing;        /* a moving average */
};

/* The recent round trips of one connection. Start from zero. */
struct round_trips {
    uint64_t fastest;
};

void pacer_sample(struct pacer *pacer, struct round_trips *trips, uint64_t round_trip);

/* The least time from one pass to the next; 0 for no pause. */
uint64_t pacer_period(const struct pacer *pacer);
