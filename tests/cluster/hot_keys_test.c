#include "support/unit.h"

#include "cluster/hot_keys.h"

struct tracker {
    struct hot_keys keys;
    struct hot_report report;
    uint64_t now;
};

static int set_up(void **state)
{
    struct tracker *tracker = *state = memory_zeroed(1, sizeof *tracker);
    hot_keys_init(&tracker->keys, 1, 0);
    tracker->keys.threshold = 20;
    return pthread_mutex_init(&tracker->report.mutex, NULL);
}

static int tear_down(void **state)
{
    free(*state);
    return 0;
}

/* In each period, `count` requests: every `stride`th for "hot", and the others all different. */
static void run(struct tracker *tracker, unsigned periods, unsigned count, unsigned stride)
{
    for (unsigned period = 0; period < periods; period++) {
        for (unsigned index = 0; index < count; index++) {
            char key[32];
            snprintf(key, sizeof key, "%u:%u", (unsigned)tracker->now, index);
            hot_keys_count(&tracker->keys, slice_of(index % stride == 0 ? "hot" : key));
        }
        hot_keys_publish(&tracker->keys, &tracker->report, tracker->now += HOT_KEYS_PERIOD_MS);
    }
}

static bool is_hot(const struct tracker *tracker)
{
    return hot_keys_is_hot(&tracker->keys, hot_keys_hash(SLICE("hot"), tracker->keys.seed));
}

static void a_regular_pattern_gives_the_true_rate_from_few_samples(void **state)
{
    struct tracker *tracker = *state;
    run(tracker, 20, 64000, 16);
    assert_slice(hot_key_bytes(&tracker->report.list.keys[0]), "hot");
    assert_in_range((uint64_t)tracker->report.list.keys[0].rate, 14000, 18000);
    assert_int_equal(tracker->report.hot_count, 1);
    assert_in_range(tracker->keys.interval, 32, 256);
}

static void a_key_is_hot_only_at_the_threshold_and_cools_down(void **state)
{
    struct tracker *tracker = *state;
    run(tracker, 20, 4, 1);
    assert_false(is_hot(tracker));
    run(tracker, 4, 5, 1);
    assert_true(is_hot(tracker));
    run(tracker, 12, 0, 1);
    assert_false(is_hot(tracker));
    run(tracker, 400, 0, 1);
    assert_int_equal(tracker->report.list.count, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(a_regular_pattern_gives_the_true_rate_from_few_samples,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(a_key_is_hot_only_at_the_threshold_and_cools_down, set_up,
                                        tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
