/*
 * Decides when a server has been too slow on one connection, and whether a failure counts against
 * it. Each connection has one, and calls it from its timer. It does no I/O.
 *
 * It counts the ticks of that timer instead of reading a clock. However long the proxy itself is
 * paused, that is one tick, and sockets are read before it; so a pause blames no server.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct watchdog {
    uint64_t tick_length; /* In milliseconds. */
    uint32_t patience;    /* The number of ticks in a timeout. */
    uint32_t now;
    uint32_t last_busy;
    uint32_t failures; /* The connection resets this at each reply. */
    uint32_t failure_limit;
    uint64_t progress_when_busy;
    uint64_t idle_since; /* By the clock, or 0 while the timer ticks. */
    bool woke_from_long_idle;
};

void watchdog_configure(struct watchdog *watchdog, uint64_t timeout, uint64_t failure_limit);

void watchdog_sleep(struct watchdog *watchdog, uint64_t clock);
void watchdog_wake(struct watchdog *watchdog, uint64_t clock);

/* Gives the server a whole timeout from now. */
static inline void watchdog_excuse(struct watchdog *watchdog)
{
    watchdog->last_busy = watchdog->now;
}

/* Counts a failure, and says whether the server is allowed another. */
bool watchdog_forgives(struct watchdog *watchdog);

enum verdict {
    VERDICT_WAIT,
    VERDICT_STALE,    /* It is silent after a long idle time, as if a NAT had dropped it. */
    VERDICT_FORGIVEN, /* It has timed out, but failure_limit is not reached. */
    VERDICT_TIMEOUT,
};

/*
 * Counts a tick. `oldest` is the value of `now` when the oldest waiting request was queued, and
 * `progress` the bytes that the server has dealt with on this connection. A connection that
 * `awaits_write` is kept until the server is marked down: its write could overtake later ones.
 */
enum verdict watchdog_tick(struct watchdog *watchdog, uint32_t oldest, uint64_t progress,
                           bool awaits_write);
