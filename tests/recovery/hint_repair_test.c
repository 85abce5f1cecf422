#include "support/rig.h"

static void write_past_the_owner(void)
{
    rig_start(3, "");
    rig_fail(0, 0, 0);
    rig_request(0, "set k 0 0 1=v");
}

static void answer_probe(size_t server)
{
    rig_wait();
    rig_expect(MONITOR, server, "version", "VERSION 1.6.18");
}

static void a_hinted_key_is_deleted_on_the_owner_and_then_on_the_stand_in(void **state)
{
    write_past_the_owner();
    rig_expect(0, 1, "set k", "STORED");
    answer_probe(0);
    rig_expect_nothing(MONITOR, 1);
    rig_expect(MONITOR, 0, "delete k", "DELETED");
    assert_int_equal(rig_server(0)->state, SERVER_HOLDING);
    rig_expect(MONITOR, 1, "delete k", "DELETED");
    assert_int_equal(rig_server(0)->state, SERVER_UP);
    assert_int_equal(hints_count(&rig_server(0)->hints), 0);
}

static void a_server_does_not_return_while_a_write_past_it_is_in_flight(void **state)
{
    write_past_the_owner();
    answer_probe(0);
    rig_request(1, "get k");
    rig_wait();
    assert_int_equal(rig_server(0)->state, SERVER_HOLDING);
    rig_expect_nothing(1, 0);
    rig_expect(0, 1, "set k", "STORED");
    rig_wait();
    rig_expect(MONITOR, 0, "delete k", "DELETED");
    rig_expect(MONITOR, 1, "delete k", "DELETED");
    rig_expect(1, 0, "get k", NULL);
}

static void a_repair_that_is_cut_off_repeats_its_last_round(void **state)
{
    write_past_the_owner();
    rig_expect(0, 1, "set k", "STORED");
    answer_probe(0);
    rig_fail(MONITOR, 0, 1);
    assert_int_equal(rig_server(0)->state, SERVER_DOWN);
    answer_probe(0);
    rig_expect(MONITOR, 0, "delete k", "NOT_FOUND");
    rig_expect(MONITOR, 1, "delete k", "DELETED");
    rig_wait();
    assert_int_equal(rig_server(0)->state, SERVER_UP);
}

static void a_stand_in_that_cannot_be_cleaned_gets_the_hint_itself(void **state)
{
    write_past_the_owner();
    rig_expect(0, 1, "set k", "STORED");
    answer_probe(0);
    rig_expect(MONITOR, 0, "delete k", "DELETED");
    rig_fail(MONITOR, 1, 0);
    assert_int_equal(rig_server(0)->state, SERVER_UP);
    assert_int_equal(rig_server(1)->state, SERVER_HOLDING);
    answer_probe(1);
    rig_expect(MONITOR, 1, "delete k", "DELETED");
    assert_int_equal(rig_server(1)->state, SERVER_UP);
}

static void the_repair_starts_only_when_no_fence_is_left(void **state)
{
    write_past_the_owner();
    rig_expect(0, 1, "set k", "STORED");
    rig_server(0)->fences++;
    answer_probe(0);
    rig_wait();
    rig_expect_nothing(MONITOR, 0);
    rig_server(0)->fences--;
    rig_wait();
    rig_expect(MONITOR, 0, "delete k", "DELETED");
}

static void miss_a_flush(void)
{
    write_past_the_owner();
    rig_expect(0, 1, "set k", "STORED");
    hints_add_flush(&rig_server(0)->hints, 0);
    answer_probe(0);
}

static void a_server_that_refuses_a_flush_that_it_has_missed_is_still_repaired(void **state)
{
    miss_a_flush();
    rig_expect(MONITOR, 0, "flush_all", "CLIENT_ERROR flush_all not allowed");
    rig_expect(MONITOR, 0, "delete k", "DELETED");
    rig_expect(MONITOR, 1, "delete k", "DELETED");
    rig_wait();
    assert_int_equal(rig_server(0)->state, SERVER_UP);
}

static void the_marks_of_an_outage_are_deleted_before_the_server_returns(void **state)
{
    write_past_the_owner();
    rig_expect(0, 1, "set k", "STORED");
    rig_show_marks();
    answer_probe(0);
    rig_expect(MONITOR, 0, "delete k", "DELETED");
    rig_expect(MONITOR, 1, "delete k", "DELETED");
    assert_int_equal(rig_server(0)->state, SERVER_HOLDING);
    rig_expect(MONITOR, 1, "delete mcring:own:fleet:mark:", "DELETED");
    assert_int_equal(rig_server(0)->state, SERVER_UP);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(a_hinted_key_is_deleted_on_the_owner_and_then_on_the_stand_in,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_server_does_not_return_while_a_write_past_it_is_in_flight,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_repair_that_is_cut_off_repeats_its_last_round, rig_teardown),
        cmocka_unit_test_teardown(a_stand_in_that_cannot_be_cleaned_gets_the_hint_itself,
                                  rig_teardown),
        cmocka_unit_test_teardown(the_repair_starts_only_when_no_fence_is_left, rig_teardown),
        cmocka_unit_test_teardown(
            a_server_that_refuses_a_flush_that_it_has_missed_is_still_repaired, rig_teardown),
        cmocka_unit_test_teardown(the_marks_of_an_outage_are_deleted_before_the_server_returns,
                                  rig_teardown),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
