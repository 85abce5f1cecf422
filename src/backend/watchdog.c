#include "backend/watchdog.h"

#define MOST_TICKS 8
#define SHORTEST_TICK_MS 12
#define LONG_IDLE_MS 1000

/* A server is excused while it moves this much per timeout: the queue or the value is just long. */
#define BUSY_BYTES 65536

void watchdog_configure(struct watchdog *watchdog, uint64_t timeout, uint64_t failure_limit)
{
    watchdog->failure_limit = (uint32_t)failure_limit;
    uint64_t ticks = timeout / SHORTEST_TICK_MS;
    watchdog->patience = ticks < 1 ? 1 : ticks > MOST_TICKS ? MOST_TICKS : (uint32_t)ticks;
    watchdog->tick_length = (timeout + watchdog->patience - 1) / watchdog->patience;
}

void watchdog_sleep(struct watchdog *watchdog, uint64_t clock)
{
    watchdog->idle_since = clock;
}

void watchdog_wake(struct watchdog *watchdog, uint64_t clock)
{
    watchdog->woke_from_long_idle = clock - watchdog->idle_since >= LONG_IDLE_MS;
    watchdog->idle_since = 0;
}

bool watchdog_forgives(struct watchdog *watchdog)
{
    return ++watchdog->failures < watchdog->failure_limit;
}

enum verdict watchdog_tick(struct watchdog *watchdog, uint32_t oldest, uint64_t progress,
                           bool awaits_write)
{
    if (progress < watchdog->progress_when_busy)
        watchdog->progress_when_busy = progress;
    if (progress - watchdog->progress_when_busy >= BUSY_BYTES) {
        watchdog->progress_when_busy = progress;
        watchdog->last_busy = watchdog->now;
    }
    uint32_t now = ++watchdog->now;
    uint32_t patience = watchdog->patience;
    if (now - oldest <= patience || now - watchdog->last_busy <= patience) {
        bool is_stale = watchdog->woke_from_long_idle && now - oldest == (patience + 1) / 2;
        return is_stale && !awaits_write ? VERDICT_STALE : VERDICT_WAIT;
    }
    if (!watchdog_forgives(watchdog))
        return VERDICT_TIMEOUT;
    watchdog_excuse(watchdog);
    return awaits_write ? VERDICT_WAIT : VERDICT_FORGIVEN;
}
