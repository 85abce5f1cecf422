#include "support/unit.h"

#include "net/pacer.h"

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
    assert_int_equal(period_after(true, 50, 50000, 250000), 60000);
    assert_int_equal(period_after(true, 50, 990000, 1000000), 0);
    assert_int_equal(period_after(true, 1, 50000, 1000000), 0);
    assert_int_equal(period_after(false, 50, 50000, 1000000), 0);
}

static void a_long_queue_gets_a_longer_pause_but_one_stall_does_not(void **state)
{
    assert_in_range(period_after(true, 50, 50000, 650000), 130000, 150000);
    assert_int_equal(period_after(true, 50, 50000, 50000000), 250000);
    struct pacer pacer = {.enabled = true, .waiting_clients = 50};
    struct round_trips trips = {0};
    pacer_sample(&pacer, &trips, 50000);
    pacer_sample(&pacer, &trips, 500000000);
    assert_in_range(pacer_period(&pacer), 0, 30000);
}

static void a_write_is_gathered_for_at_most_twice_the_queueing(void **state)
{
    for (uint64_t queueing = 0; queueing < 5000000; queueing += 1000) {
        struct pacer pacer = {.enabled = true, .queueing = queueing};
        assert_true(pacer_period(&pacer) * pacer_passes(&pacer) <= 2 * queueing);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_loop_pauses_only_while_many_requests_queue),
        cmocka_unit_test(a_long_queue_gets_a_longer_pause_but_one_stall_does_not),
        cmocka_unit_test(a_write_is_gathered_for_at_most_twice_the_queueing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
