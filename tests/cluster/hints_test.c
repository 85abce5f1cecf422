#include "support/unit.h"

#include "base/decimal.h"
#include "cluster/hints.h"

static void add_keys(struct hints *hints, uint64_t count, uint32_t stand_in)
{
    char key[DECIMAL_MAX_DIGITS];
    for (uint64_t number = 0; number < count; number++)
        hints_add(hints, (struct hint){slice_between(key, decimal_put(key, number)), stand_in});
}

static void a_key_is_recorded_once_for_each_stand_in(void **state)
{
    struct hint_budget budget;
    struct hints hints;
    hint_budget_init(&budget);
    hint_budget_configure(&budget, 2000, false);
    hints_init(&hints, &budget, "server", "a");
    add_keys(&hints, 1000, 7);
    add_keys(&hints, 1000, 8);
    add_keys(&hints, 1000, 7);

    struct hint_batch batch = hints_take(&hints);
    size_t offset = 0;
    assert_int_equal(batch.count, 2000);
    assert_true(hints_are_empty(&hints));
    struct hint first = hint_batch_read(&batch, &offset);
    assert_slice(first.key, "0");
    assert_int_equal(first.stand_in, 7);
    hints_repaired(&hints, &batch, offset, 1);
    assert_int_equal(hints_count(&hints), 1999);
    free(batch.records);
    hints_destroy(&hints);
    assert_int_equal(budget.count, 0);
}

static void overflow_gives_up_the_server_with_the_most_hints(void **state)
{
    struct hint_budget budget;
    struct hints most, fewest;
    hint_budget_init(&budget);
    hint_budget_configure(&budget, 100, false);
    hints_init(&most, &budget, "server", "most");
    hints_init(&fewest, &budget, "server", "fewest");
    add_keys(&most, 90, 1);
    add_keys(&fewest, 20, 1);
    add_keys(&most, 90, 1);
    assert_true(most.batch.overflowed && !fewest.batch.overflowed);
    assert_int_equal(hints_count(&fewest), 20);
    assert_int_equal(budget.count, 20);
    hints_destroy(&most);
    hints_destroy(&fewest);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_key_is_recorded_once_for_each_stand_in),
        cmocka_unit_test(overflow_gives_up_the_server_with_the_most_hints),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
