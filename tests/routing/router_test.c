#include "support/rig.h"

#define HIT "VALUE k 0 1\r\nv"

static size_t hints_of(size_t server)
{
    return hints_count(&rig_server(server)->hints);
}

/* Returns which of the two replicas has a message from worker 0. */
static size_t asked_server(void)
{
    return rig_next(0, 0)[0] == '\0';
}

static void a_request_goes_to_its_owner_alone(void **state)
{
    rig_start(3, "");
    struct rig_request *get = rig_request(0, "get k");
    assert_null(get->request.slow_path);
    rig_expect_nothing(0, 1);
    rig_expect(0, 0, "get k", HIT);
    assert_answer(get, OUTCOME_ANSWERED, HIT);
}

static void lost_requests_are_retried_in_order_unless_they_may_have_run(void **state)
{
    rig_start(3, "");
    struct rig_request *sent = rig_request(0, "incr k 1"), *set = rig_request(0, "set k 0 0 1=5");
    struct rig_request *unsent = rig_request(0, "incr k 2");
    rig_fail(0, 0, 2);
    assert_answer(sent, OUTCOME_UNKNOWN, "");
    rig_expect(0, 1, "set k 0 300 1=5", "STORED");
    rig_expect(0, 1, "incr k 2", "7");
    assert_answer(set, OUTCOME_ANSWERED, "STORED");
    assert_answer(unsent, OUTCOME_ANSWERED, "7");
    rig_expect_nothing(0, 1);
}

/* The repair would repeat it at the return, when the key may be the next holder's lock. */
static void a_delete_that_is_sent_again_leaves_no_hint_for_its_first_attempt(void **state)
{
    rig_start(3, "");
    struct rig_request *request = rig_request(0, "delete k");
    rig_fail(0, 0, 1);
    assert_int_equal(hints_of(0), 0);
    rig_expect(0, 1, "delete k", "NOT_FOUND");
    assert_answer(request, OUTCOME_ANSWERED, "NOT_FOUND");
    assert_int_equal(hints_of(0), 1);
}

static void a_gate_counts_for_nothing_once_the_record_shows_its_outage_closed(void **state)
{
    rig_start(3, "fleet = shop");
    rig_show_marks();
    rig_tell_outages(0, (struct outage_facts){.newest = 1});
    rig_fail(0, 0, 0);
    for (uint64_t outage = 1; outage <= 2; outage++) {
        struct rig_request *get = rig_request(0, "get k");
        rig_expect(0, 1, "me k", "ME k exp=-1 cas=9");
        rig_tell_outages(0, (struct outage_facts){.newest = outage});
        rig_expect(0, 1, "gets mcring:own:fleet:gate:", "VALUE gate 0 14 5\r\n20461190000000");
        rig_expect(0, 1, "get k", HIT);
        assert_answer(get, outage == 1 ? OUTCOME_ANSWERED : OUTCOME_OUTDATED,
                      outage == 1 ? HIT : "");
    }
}

static void a_conditional_command_leaves_no_hint_where_nothing_stands_in(void **state)
{
    rig_start(3, "failover = off");
    struct rig_request *sent = rig_request(0, "incr k 1"),
                       *unsent = rig_request(0, "add k 0 0 1=5");
    rig_fail(0, 0, 1);
    assert_answer(sent, OUTCOME_UNKNOWN, "");
    assert_answer(unsent, OUTCOME_NO_SERVER, "");
    assert_answer(rig_request(0, "touch k 5"), OUTCOME_NO_SERVER, "");
    assert_int_equal(hints_of(0), 0);
    rig_request(0, "md k I");
    assert_int_equal(hints_of(0), 1);
}

static void a_read_waits_for_a_write_that_another_worker_has_taken(void **state)
{
    rig_start(3, "replicas = 2\nread_from = primary");
    rig_request(0, "set k 0 0 1=5");
    struct rig_request *get = rig_request(1, "get k");
    rig_expect(0, 0, "ms mcring:own:", "HD c1");
    rig_expect(0, 0, "set k", "STORED");
    assert_int_equal(get->request.state, REQUEST_DEFERRED);
    rig_expect(0, 1, "set k", "STORED");
    rig_wait();
    rig_expect(1, 0, "get k", HIT);
}

#define MARK "mcring:own:fleet:mark:"

static struct rig_request *get_from_stand_in(const char *item, const char *mark)
{
    struct rig_request *get = rig_request(0, "get k");
    rig_expect(0, 1, "me k", item);
    rig_expect(0, 1, "gets " MARK, mark);
    rig_expect(0, 1, "get k", HIT);
    return get;
}

static void a_stand_in_shows_only_what_is_newer_than_its_mark(void **state)
{
    rig_start(3, "");
    rig_show_marks();
    rig_fail(0, 0, 0);
    const char *mark = "VALUE mark 0 0 5\r\n";
    struct rig_request *newer = get_from_stand_in("ME k cas=6", mark);
    struct rig_request *older = get_from_stand_in("ME k cas=4", mark);
    struct rig_request *unmarked = get_from_stand_in("ME k cas=6", NULL);
    struct rig_request *renumbered = get_from_stand_in("ME k cas=99999999999999999", mark);
    assert_answer(newer, OUTCOME_ANSWERED, HIT);
    assert_answer(older, OUTCOME_OUTDATED, "");
    assert_answer(unmarked, OUTCOME_OUTDATED, "");
    assert_answer(renumbered, OUTCOME_OUTDATED, "");
}

static void an_old_item_is_deleted_by_its_cas_value_before_an_incr(void **state)
{
    rig_start(3, "");
    rig_show_marks();
    rig_fail(0, 0, 0);
    struct rig_request *incr = rig_request(0, "incr k 1");
    rig_expect(0, 1, "add " MARK, "STORED");
    rig_expect(0, 1, "me k", "ME k cas=4");
    rig_expect(0, 1, "gets " MARK, "VALUE mark 0 0 5\r\n");
    rig_expect(0, 1, "md k C4", "HD");
    rig_expect(0, 1, "add " MARK, "NOT_STORED");
    rig_expect(0, 1, "incr k 1", "NOT_FOUND");
    assert_answer(incr, OUTCOME_ANSWERED, "NOT_FOUND");
}

static void a_failure_on_one_worker_reroutes_the_others_requests(void **state)
{
    rig_start(3, "");
    struct rig_request *get = rig_request(1, "get k");
    rig_fail(0, 0, 0);
    rig_expect(1, 1, "get k", NULL);
    assert_answer(get, OUTCOME_ANSWERED, "");
}

static void a_write_pins_its_owner_until_it_has_left_its_hint(void **state)
{
    rig_start(3, "");
    rig_fail(0, 0, 0);
    rig_request(0, "delete k");
    assert_int_equal(rig_server(0)->pins, 1);
    assert_int_equal(hints_of(0), 0);
    rig_expect(0, 1, "delete k", "DELETED");
    assert_int_equal(rig_server(0)->pins, 0);
    assert_int_equal(hints_of(0), 1);
}

static void a_write_that_finds_no_server_still_leaves_a_hint(void **state)
{
    rig_start(2, "failover = off");
    rig_fail(0, 0, 0);
    struct rig_request *set = rig_request(0, "set k 0 0 1=v");
    assert_answer(set, OUTCOME_NO_SERVER, "");
    assert_int_equal(hints_of(0), 1);
    rig_expect_nothing(0, 1);
}

static void a_client_waits_for_requests_that_were_routed_before_a_change(void **state)
{
    rig_start(3, "");
    rig_request(0, "set k 0 0 1=v");
    rig_fail(1, 2, 0);
    assert_null(rig_request(0, "get k"));
    rig_expect(0, 0, "set k", "STORED");
    assert_non_null(rig_request(0, "get k"));
}

static void a_read_waits_for_its_clients_replicated_write(void **state)
{
    rig_start(3, "replicas = 2");
    rig_request(0, "set k 0 0 1=v");
    struct rig_request *get = rig_request(0, "get k");
    assert_int_equal(get->request.state, REQUEST_BLOCKED);
    rig_expect(0, 0, "ms mcring:own:", "HD c1");
    rig_expect(0, 0, "set k", "STORED");
    rig_expect_nothing(0, 0);
    rig_expect(0, 1, "set k", "STORED");
    rig_expect(0, 0, "md mcring:own:", "HD");
    rig_expect(0, asked_server(), "get k", HIT);
    assert_answer(get, OUTCOME_ANSWERED, HIT);
}

static void plain_reads_take_the_replicas_in_turn(void **state)
{
    size_t reads[2] = {0};
    rig_start(3, "replicas = 2");
    for (size_t count = 0; count < 6; count++) {
        struct rig_request *get = rig_request(0, "get k");
        size_t server = asked_server();
        rig_expect(0, server, "get k", HIT);
        assert_answer(get, OUTCOME_ANSWERED, HIT);
        reads[server]++;
        rig_expect_nothing(0, 1 - server);
    }
    assert_int_equal(reads[0], reads[1]);
}

static void a_miss_on_a_secondary_is_asked_of_the_primary_and_repaired(void **state)
{
    rig_start(3, "replicas = 2");
    struct rig_request *get = rig_request(0, "get k");
    if (asked_server() == 0) {
        rig_expect(0, 0, "get k", HIT);
        get = rig_request(0, "get k");
    }
    rig_expect(0, 1, "get k", NULL);
    rig_expect(0, 0, "get k", HIT);
    assert_answer(get, OUTCOME_ANSWERED, HIT);
    rig_expect(0, 0, "ms mcring:own:", "HD c1");
}

static void a_read_that_needs_the_primary_keeps_the_secondary_warm(void **state)
{
    rig_start(3, "replicas = 2");
    rig_request(0, "gets k");
    rig_expect_nothing(0, 1);
    rig_expect(0, 0, "gets k", "VALUE k 0 1 9\r\nv");
    rig_expect(0, 1, "mg k c", "EN");
    rig_expect(0, 0, "ms mcring:own:", "HD c1");
}

static void a_secondary_that_may_lag_is_not_read_first(void **state)
{
    rig_start(3, "replicas = 2\nwrite_quorum = 1");
    for (size_t count = 0; count < 4; count++) {
        rig_request(0, "get k");
        rig_expect(0, 0, "get k", HIT);
    }
}

static void a_hit_on_a_secondary_answers_a_get_and_starts_a_repair(void **state)
{
    rig_start(3, "replicas = 2\nread_from = primary");
    struct rig_request *get = rig_request(0, "get k");
    rig_expect(0, 0, "get k", NULL);
    rig_expect(0, 1, "get k", HIT);
    assert_answer(get, OUTCOME_ANSWERED, HIT);
    rig_expect(0, 0, "ms mcring:own:", "HD c1");
    rig_expect(0, 0, "me k", "EN");
    rig_expect(0, 1, "me k", "ME k exp=-1 cas=9");
    rig_expect(0, 1, "mg k", "VA 1 f0 t-1 c9 kk\r\nv");
    rig_expect(0, 0, "add k 0 0 1=v", "STORED");
}

static void a_cas_token_never_comes_from_a_secondary(void **state)
{
    rig_start(3, "replicas = 2");
    struct rig_request *gets = rig_request(0, "gets k");
    rig_expect(0, 0, "gets k", NULL);
    rig_expect(0, 1, "gets k", "VALUE k 0 1 9\r\nv");
    assert_int_equal(gets->request.state, REQUEST_IN_REPLICATOR);
}

static void a_read_starts_over_if_its_holders_change_between_two_of_them(void **state)
{
    rig_start(3, "replicas = 2\nread_from = primary");
    struct rig_request *get = rig_request(0, "get k");
    rig_fail(1, 1, 0);
    rig_expect(0, 0, "get k", NULL);
    rig_expect(0, 0, "get k", NULL);
    rig_expect(0, 2, "get k", NULL);
    assert_answer(get, OUTCOME_ANSWERED, "");
}

static void a_miss_on_both_owners_is_checked_under_the_lock(void **state)
{
    rig_start(2, "");
    rig_reload("1", "");
    struct rig_request *get = rig_request(0, "get k");
    rig_expect(0, 1, "get k", NULL);
    /* Another worker moves the item at this moment. */
    rig_expect(0, 0, "get k", NULL);
    rig_expect(0, 1, "ms mcring:own:", "HD c1");
    rig_expect(0, 1, "me k", "ME k exp=-1 cas=2");
    rig_expect(0, 1, "get k", HIT);
    rig_expect(0, 0, "delete k", "NOT_FOUND");
    assert_answer(get, OUTCOME_ANSWERED, HIT);
}

static void no_key_is_locked_while_a_write_of_the_old_ring_is_in_flight(void **state)
{
    rig_start(2, "");
    rig_request(0, "set k 0 0 1=a");
    rig_reload("1", "");
    rig_request(1, "set k 0 0 1=b");
    rig_wait();
    rig_expect_nothing(1, 1);
    rig_expect(0, 0, "set k 0 0 1=a", "STORED");
    rig_wait();
    rig_expect(1, 1, "ms mcring:own:", "HD c1");
    rig_expect(1, 1, "me k", "EN");
    rig_expect(1, 1, "set k 0 0 1=b", "STORED");
    rig_expect(1, 0, "delete k", "DELETED");
}

static void a_read_does_not_wait_for_a_secondary_that_fails_as_it_begins(void **state)
{
    rig_start(3, "replicas = 2\nread_from = primary");
    topology_open_refill_window(rig_cluster()->topology, rig_server(1));
    rig_mark_down_after_routing(1);
    struct rig_request *get = rig_request(0, "get k");
    rig_expect(0, 0, "get k", NULL);
    rig_expect(0, 0, "get k", NULL);
    rig_expect(0, 2, "get k", NULL);
    assert_answer(get, OUTCOME_ANSWERED, "");
}

static void a_flush_becomes_a_hint_for_a_server_that_is_out(void **state)
{
    rig_start(2, "");
    struct rig_request *flush = rig_request(0, "flush_all");
    rig_fail(0, 0, 1);
    assert_answer(flush, OUTCOME_ANSWERED, "");
    assert_true(rig_server(0)->hints.batch.flush_now);
}

static void a_stopping_worker_acknowledges_no_flush(void **state)
{
    rig_start(1, "");
    loop_stop(&rig_thread(0)->loop);
    struct rig_request *flush = rig_request(0, "flush_all");
    assert_answer(flush, OUTCOME_NO_SERVER, "");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(a_gate_counts_for_nothing_once_the_record_shows_its_outage_closed,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_delete_that_is_sent_again_leaves_no_hint_for_its_first_attempt,
                                  rig_teardown),
        cmocka_unit_test_teardown(plain_reads_take_the_replicas_in_turn, rig_teardown),
        cmocka_unit_test_teardown(a_miss_on_a_secondary_is_asked_of_the_primary_and_repaired,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_read_that_needs_the_primary_keeps_the_secondary_warm,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_secondary_that_may_lag_is_not_read_first, rig_teardown),
        cmocka_unit_test_teardown(a_request_goes_to_its_owner_alone, rig_teardown),
        cmocka_unit_test_teardown(a_conditional_command_leaves_no_hint_where_nothing_stands_in,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_read_waits_for_a_write_that_another_worker_has_taken,
                                  rig_teardown),
        cmocka_unit_test_teardown(lost_requests_are_retried_in_order_unless_they_may_have_run,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_stand_in_shows_only_what_is_newer_than_its_mark, rig_teardown),
        cmocka_unit_test_teardown(an_old_item_is_deleted_by_its_cas_value_before_an_incr,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_failure_on_one_worker_reroutes_the_others_requests,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_write_pins_its_owner_until_it_has_left_its_hint, rig_teardown),
        cmocka_unit_test_teardown(a_write_that_finds_no_server_still_leaves_a_hint, rig_teardown),
        cmocka_unit_test_teardown(a_client_waits_for_requests_that_were_routed_before_a_change,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_read_waits_for_its_clients_replicated_write, rig_teardown),
        cmocka_unit_test_teardown(a_hit_on_a_secondary_answers_a_get_and_starts_a_repair,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_cas_token_never_comes_from_a_secondary, rig_teardown),
        cmocka_unit_test_teardown(a_read_starts_over_if_its_holders_change_between_two_of_them,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_miss_on_both_owners_is_checked_under_the_lock, rig_teardown),
        cmocka_unit_test_teardown(no_key_is_locked_while_a_write_of_the_old_ring_is_in_flight,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_read_does_not_wait_for_a_secondary_that_fails_as_it_begins,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_flush_becomes_a_hint_for_a_server_that_is_out, rig_teardown),
        cmocka_unit_test_teardown(a_stopping_worker_acknowledges_no_flush, rig_teardown),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
