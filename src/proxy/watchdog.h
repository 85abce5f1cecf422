/*
 * Decides when a server is too slow. Pure.
 *
 * It counts the ticks of a timer instead of reading a clock. However long the proxy itself is
 * paused, that is one tick, and sockets are read before it; so a pause blames no server.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct watchdog {
    uint64_t tick_length; /* milliseconds */
    uint32_t patience;    /* ticks in a timeout */
    uint32_t now;
    uint32_t last_busy;
    uint64_t progress_when_busy;
    uint64_t idle_since; /* by the clock; 0 while it ticks */
    bool woke_from_long_idle;
};

void watchdog_configure(struct watchdog *watchdog, uint64_t timeout);

void watchdog_sleep(struct watchdog *watchdog, uint64_t clock);
void watchdog_wake(struct watchdog *watchdog, uint64_t clock);

/* Gives the server a whole timeout from now. */
static inline void watchdog_excuse(struct watchdog *watchdog)
{
    watchdog->last_busy = watchdog->now;
}

enum verdict {
    VERDICT_WAIT,
    VERDICT_SUSPECT_CONNECTION, /* silent after a long idle time, as if a NAT had dropped it */
    VERDICT_TIMEOUT,
};

/*
 * Counts a tick. `oldest` is the value of `now` when the oldest waiting request was queued, and
 * `progress` the bytes that the server has dealt with on this connection.
 */
enum verdict watchdog_tick(struct watchdog *watchdog, uint32_t oldest, uint64_t progress);
