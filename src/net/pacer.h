/*
 * A pacer decides how often a loop should look at its sockets. Each loop owns one, and the server
 * connections on its thread feed it round trips. It does no I/O.
 *
 * Waking a thread costs more than serving a request. While many clients wait and their requests
 * queue at the servers anyway, a short pause between passes gathers larger batches, for us and for
 * the servers, and so shortens that queue. Otherwise there is no pause: distance is not a queue.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define PACER_READS 32

/* A pacer starts out zeroed. All times are in nanoseconds. */
struct pacer {
    bool enabled;
    uint32_t waiting_clients; /* The worker keeps this up to date. */
    uint32_t replies;         /* Those of about the last PACER_READS reads from servers. */
    uint64_t queueing;        /* This is a moving average of the time spent in queues. */
};

/* Each server connection remembers its recent round trips in one of these, zeroed at first. */
struct round_trips {
    uint64_t fastest;
};

void pacer_sample(struct pacer *pacer, struct round_trips *trips, uint64_t round_trip);

static inline void pacer_count_read(struct pacer *pacer)
{
    pacer->replies -= pacer->replies / PACER_READS;
}

static inline void pacer_count_reply(struct pacer *pacer)
{
    pacer->replies++;
}

/* Returns the time that a pass may take to gather work, or 0 if requests do not queue. */
uint64_t pacer_period(const struct pacer *pacer);

/* Returns the least time from one pass to the next: the period, or 0 if batches are large anyway.
 */
uint64_t pacer_pause(const struct pacer *pacer);

/* Returns over how many passes a write may be gathered. They last at most twice the queueing. */
unsigned pacer_passes(const struct pacer *pacer);
