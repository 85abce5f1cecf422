#include "unit.h"

#include "backend/watchdog.h"
#include "net/pacer.h"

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

static uint64_t period_after(bool enabled, uint32_t clients, uint64_t fastest, uint64_t usual)
{
    struct pacer pacer = {.enabled = enabled, .waiting_clients = clients};
    struct round_trips trips = {0};
    for (int sample = 0; sample < 100; sample++)
        pacer_sample(&pacer, &trips, sample % 50 == 0 ? fastest : usual);
    return pacer_period(&pacer);
}

static void the_loop_pauses_only_while_many_requests_queue(void **state)
{
    assert_int_equal(period_after(true, 50, 50000, 1000000), 60000);
    assert_int_equal(period_after(true, 50, 990000, 1000000), 0);
    assert_int_equal(period_after(true, 1, 50000, 1000000), 0);
    assert_int_equal(period_after(false, 50, 50000, 1000000), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_a_busy_server_may_fall_behind),
        cmocka_unit_test(the_loop_pauses_only_while_many_requests_queue),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
