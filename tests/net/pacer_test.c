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
    assert_int_equal(period_after(true, 50, 50000, 1000000), 60000);
    assert_int_equal(period_after(true, 50, 990000, 1000000), 0);
    assert_int_equal(period_after(true, 1, 50000, 1000000), 0);
    assert_int_equal(period_after(false, 50, 50000, 1000000), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_loop_pauses_only_while_many_requests_queue),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
