#include "support/unit.h"

#include "backend/watchdog.h"

/* Ticks until a request queued at the start times out, with `bytes` moved before each. */
static unsigned ticks_to_timeout(uint64_t bytes)
{
    struct watchdog watchdog = {0};
    watchdog_configure(&watchdog, 800, 1);
    assert_int_equal(watchdog.tick_length, 100);
    unsigned ticks = 1;
    while (ticks < 100 && watchdog_tick(&watchdog, 0, ticks * bytes, false) != VERDICT_TIMEOUT)
        ticks++;
    return ticks;
}

static void only_a_busy_server_may_fall_behind(void **state)
{
    assert_int_equal(ticks_to_timeout(0), 9);
    assert_int_equal(ticks_to_timeout(100), 9);
    assert_int_equal(ticks_to_timeout(100000), 100);
}

static enum verdict first_verdict(struct watchdog *watchdog, bool awaits_write)
{
    uint32_t oldest = watchdog->now;
    enum verdict verdict = VERDICT_WAIT;
    while (verdict == VERDICT_WAIT)
        verdict = watchdog_tick(watchdog, oldest, 0, awaits_write);
    return verdict;
}

static void a_connection_with_a_write_is_kept_until_the_failure_limit(void **state)
{
    struct watchdog reading = {0}, writing = {0};
    watchdog_configure(&reading, 800, 2);
    watchdog_configure(&writing, 800, 2);
    assert_int_equal(first_verdict(&reading, false), VERDICT_FORGIVEN);
    assert_int_equal(first_verdict(&reading, false), VERDICT_TIMEOUT);
    assert_int_equal(first_verdict(&writing, true), VERDICT_TIMEOUT);
    assert_int_equal(writing.now, reading.now);
}

static void silence_after_a_long_idle_time_is_blamed_on_the_connection(void **state)
{
    for (int awaits_write = 0; awaits_write <= 1; awaits_write++) {
        struct watchdog watchdog = {0};
        watchdog_configure(&watchdog, 800, 1);
        watchdog_sleep(&watchdog, 1);
        watchdog_wake(&watchdog, 5000);
        assert_int_equal(first_verdict(&watchdog, awaits_write),
                         awaits_write ? VERDICT_TIMEOUT : VERDICT_STALE);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_a_busy_server_may_fall_behind),
        cmocka_unit_test(a_connection_with_a_write_is_kept_until_the_failure_limit),
        cmocka_unit_test(silence_after_a_long_idle_time_is_blamed_on_the_connection),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
