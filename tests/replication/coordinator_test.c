#include "support/rig.h"

#include <inttypes.h>

#include "replication/copy_guard.h"

#define LOCK "ms mcring:own:"
#define UNLOCK "md mcring:own:"
#define LOCK_QUERY "gets mcring:own:"
#define OUR_LOCK "VALUE lock 0 0 1\r\n"
#define FOUND "ME k exp=-1 cas=2"
#define NO_MEMORY "SERVER_ERROR out of memory storing object"

static struct rig_request *locked_set(const char *pool_settings)
{
    rig_start(3, pool_settings);
    struct rig_request *set = rig_request(0, "set k 0 0 1=v");
    rig_expect_nothing(0, 1);
    rig_expect(0, 0, LOCK, "HD c1");
    return set;
}

static struct rig_request *locked_incr(void)
{
    rig_start(3, "replicas = 2");
    struct rig_request *incr = rig_request(0, "incr k 1");
    rig_expect(0, 0, LOCK, "HD c1");
    rig_expect(0, 0, "me k", FOUND);
    return incr;
}

static void a_set_is_answered_when_every_replica_has_it(void **state)
{
    struct rig_request *set = locked_set("replicas = 2");
    rig_expect(0, 0, "set k 0 0 1=v", "STORED");
    assert_false(set->is_answered);
    rig_expect(0, 1, "set k 0 0 1=v", "STORED");
    assert_answer(set, OUTCOME_ANSWERED, "STORED");
    rig_expect(0, 0, UNLOCK, "HD");
    rig_expect_nothing(0, 2);
}

static void a_quorum_answers_early_but_keeps_the_lock(void **state)
{
    struct rig_request *set = locked_set("replicas = 3\nwrite_quorum = 2");
    rig_expect(0, 1, "set k", "STORED");
    rig_expect(0, 0, "set k", "STORED");
    assert_answer(set, OUTCOME_ANSWERED, "STORED");
    rig_expect_nothing(0, 0);
    rig_expect(0, 2, "set k", "STORED");
    rig_expect(0, 0, UNLOCK, "HD");
}

static void a_quorum_without_the_primary_does_not_answer(void **state)
{
    struct rig_request *set = locked_set("replicas = 3\nwrite_quorum = 2");
    rig_expect(0, 1, "set k", "STORED");
    rig_expect(0, 2, "set k", "STORED");
    assert_false(set->is_answered);
}

static void a_secondary_that_refuses_a_write_loses_its_old_item(void **state)
{
    struct rig_request *set = locked_set("replicas = 2");
    rig_expect(0, 0, "set k", "STORED");
    rig_expect(0, 1, "set k", NO_MEMORY);
    assert_false(set->is_answered);
    rig_expect(0, 1, "delete k", "DELETED");
    assert_answer(set, OUTCOME_ANSWERED, "STORED");
}

static void a_write_that_the_primary_refuses_is_taken_off_the_secondary(void **state)
{
    struct rig_request *set = locked_set("replicas = 2");
    rig_expect(0, 1, "set k", "STORED");
    rig_expect(0, 0, "set k", NO_MEMORY);
    rig_expect(0, 0, "mg k", "EN");
    rig_expect(0, 1, "delete k", "DELETED");
    assert_answer(set, OUTCOME_ANSWERED, NO_MEMORY);
}

static void a_lost_secondary_gets_a_hint_and_its_stand_in_a_capped_copy(void **state)
{
    struct rig_request *set = locked_set("replicas = 2");
    rig_expect(0, 0, "set k", "STORED");
    rig_fail(0, 1, 1);
    rig_expect(0, 0, "mg k", "VA 1 f0 t-1 c2 kk\r\nv");
    assert_false(set->is_answered);
    rig_expect(0, 2, "set k 0 300 1=v", "STORED");
    assert_answer(set, OUTCOME_ANSWERED, "STORED");
    assert_true(hints_count(&rig_server(1)->hints) > 0);
}

static void an_incr_runs_once_and_its_result_is_copied(void **state)
{
    struct rig_request *incr = locked_incr();
    rig_expect_nothing(0, 1);
    rig_expect(0, 0, "incr k 1", "8");
    rig_expect(0, 0, "mg k", "VA 1 f3 t-1 c2 kk\r\n8");
    rig_expect(0, 1, "set k 3 0 1=8", "STORED");
    assert_answer(incr, OUTCOME_ANSWERED, "8");
}

static void an_incr_counts_on_if_the_primary_evicts_the_item_just_before_it(void **state)
{
    struct rig_request *incr = locked_incr();
    rig_expect(0, 0, "incr k 1", "NOT_FOUND");
    rig_expect(0, 0, "mg k", "EN");
    rig_expect(0, 1, "mg k", "VA 1 f0 t-1 c2 kk\r\n7");
    rig_expect(0, 0, "add k 0 0 1=7", "STORED");
    rig_expect(0, 0, LOCK_QUERY, OUR_LOCK);
    rig_expect(0, 0, "incr k 1", "8");
    rig_expect(0, 0, "mg k", "VA 1 f0 t-1 c3 kk\r\n8");
    rig_expect(0, 1, "set k 0 0 1=8", "STORED");
    assert_answer(incr, OUTCOME_ANSWERED, "8");
}

static void a_secondary_counts_on_if_the_primary_evicts_the_item_just_after(void **state)
{
    struct rig_request *incr = locked_incr();
    rig_expect(0, 0, "incr k 1", "8");
    rig_expect(0, 0, "mg k", "EN");
    rig_expect(0, 1, "incr k 1", "8");
    rig_expect_nothing(0, 1);
    assert_answer(incr, OUTCOME_ANSWERED, "8");
}

static void a_secondary_that_then_counts_otherwise_loses_its_item(void **state)
{
    struct rig_request *incr = locked_incr();
    rig_expect(0, 0, "incr k 1", "8");
    rig_expect(0, 0, "mg k", "EN");
    rig_expect(0, 1, "incr k 1", "5");
    assert_false(incr->is_answered);
    rig_expect(0, 1, "delete k", "DELETED");
    assert_answer(incr, OUTCOME_ANSWERED, "8");
}

static void a_lock_that_stays_busy_is_waited_for_in_line(void **state)
{
    rig_start(3, "replicas = 2");
    rig_request(0, "set k 0 0 1=v");
    while (strncmp(rig_next(0, 0), LOCK, strlen(LOCK)) == 0)
        rig_reply(0, 0, "NS");
    /* The upper half of the number is the ticket, 1000. The lower half is the last one served. */
    rig_expect(0, 0, "add mcring:own:turns:", "NOT_STORED");
    rig_expect(0, 0, "incr mcring:own:turns:", "4294967296000");
    while (rig_next(0, 0)[0] == '\0')
        rig_wait();
    rig_expect(0, 0, "incr mcring:own:turns:", "4294967296999");
    rig_expect(0, 0, LOCK, "HD c1");
    rig_expect(0, 0, "set k", "STORED");
}

static void an_incr_that_a_lost_primary_may_have_run_is_not_repeated(void **state)
{
    struct rig_request *incr = locked_incr();
    rig_fail(0, 0, 1);
    assert_answer(incr, OUTCOME_UNKNOWN, "");
    /* What follows is a repair, on the next primary. */
    rig_expect(0, 1, LOCK, "HD c1");
    rig_expect(0, 1, "me k", FOUND);
    rig_expect(0, 1, UNLOCK, "HD");
}

static void an_incr_that_was_never_sent_goes_to_the_next_primary(void **state)
{
    locked_incr();
    rig_fail(0, 0, 0);
    rig_expect(0, 1, LOCK, "HD c1");
    rig_expect(0, 1, "me k", FOUND);
    rig_expect(0, 1, "incr k 1", "8");
}

static void a_busy_lock_is_asked_for_again(void **state)
{
    rig_start(3, "replicas = 2");
    rig_request(0, "set k 0 0 1=v");
    rig_expect(0, 0, LOCK, "NS");
    rig_expect_nothing(0, 1);
    rig_expect(0, 0, LOCK, "HD c1");
    rig_expect(0, 0, "set k", "STORED");
    assert_int_equal(cluster_total(rig_cluster(), COUNTER_LOCK_WAITS), 1);
}

static void a_lock_that_has_long_been_busy_is_asked_for_alone(void **state)
{
    rig_start(3, "replicas = 2");
    rig_request(0, "incr k 1");
    for (bool is_alone = false; !is_alone; rig_wait()) {
        while (strstr(rig_next(0, 0), "mcring:own:turns:") != NULL)
            rig_reply(0, 0, "NOT_FOUND");
        if (rig_next(0, 0)[0] == '\0')
            continue;
        rig_expect(0, 0, LOCK, "NS");
        is_alone = strcmp(rig_next(0, 0), "me k") != 0;
        if (!is_alone)
            rig_reply(0, 0, FOUND);
    }
    while (strncmp(rig_next(0, 0), LOCK, strlen(LOCK)) != 0) {
        if (rig_next(0, 0)[0] != '\0')
            rig_reply(0, 0, "NOT_FOUND");
        rig_wait();
    }
    rig_reply(0, 0, "HD c1");
    rig_expect(0, 0, "me k", FOUND);
    rig_expect(0, 0, "incr k 1", "8");
}

static void a_new_primary_waits_for_the_locks_on_the_failed_one(void **state)
{
    locked_set("replicas = 2");
    rig_expect(0, 0, "set k", "STORED");
    rig_fail(1, 0, 0);
    rig_request(1, "set k 0 0 1=w");
    rig_wait();
    rig_expect_nothing(1, 1);
    rig_expect(0, 1, "set k 0 0 1=v", "STORED");
    rig_wait();
    rig_expect(1, 1, LOCK, "HD c1");
}

static void a_lock_that_was_lost_under_a_write_leads_to_a_repair(void **state)
{
    locked_set("replicas = 2");
    rig_expect(0, 0, "set k", "STORED");
    rig_expect(0, 1, "set k", "STORED");
    rig_expect(0, 0, UNLOCK, "NF");
    rig_expect(0, 0, LOCK, "HD c3");
    rig_expect(0, 0, "me k", FOUND);
    rig_expect(0, 1, "me k", "ME k exp=-1 cas=5");
    rig_expect(0, 0, "mg k", "VA 1 f0 t-1 c2 kk\r\nw");
    rig_expect(0, 1, "cas k 0 0 1 5=w", "NOT_FOUND");
    /* The secondary has evicted its item meanwhile. */
    rig_expect(0, 0, "mg k", "VA 1 f0 t-1 c2 kk\r\nw");
    rig_expect(0, 1, "add k 0 0 1=w", "STORED");
}

/* The get has hit on server 1 alone, and its repair has the lock. */
static void repair_after_a_get(void)
{
    rig_start(3, "replicas = 3\nread_from = primary");
    rig_request(0, "get k");
    rig_expect(0, 0, "get k", NULL);
    rig_expect(0, 1, "get k", "VALUE k 0 1\r\nv");
    rig_expect(0, 0, LOCK, "HD c1");
    rig_expect(0, 0, "me k", "EN");
    rig_expect(0, 1, "me k", FOUND);
    rig_expect(0, 2, "me k", "EN");
    rig_expect(0, 1, "mg k", "VA 1 f0 t-1 c2 kk\r\nv");
    rig_expect(0, 0, "add k 0 0 1=v", "STORED");
}

/* The replica is first noted as being owed a copy. */
static void expect_taking_back(size_t server)
{
    rig_expect(0, server, "set mcring:own:", "STORED");
    rig_expect(0, server, "append mcring:own:", "STORED");
    rig_expect(0, server, "delete k", "DELETED");
}

static void a_copy_to_the_primary_is_taken_back_if_its_lock_is_gone(void **state)
{
    repair_after_a_get();
    rig_expect(0, 0, LOCK_QUERY, NULL);
    expect_taking_back(0);
}

static void a_copy_to_a_secondary_is_taken_back_if_the_lock_is_another_writers(void **state)
{
    repair_after_a_get();
    rig_expect(0, 0, LOCK_QUERY, OUR_LOCK);
    rig_expect(0, 0, "mg k", "VA 1 f0 t-1 c3 kk\r\nv");
    rig_expect(0, 2, "add k 0 0 1=v", "STORED");
    rig_expect(0, 0, LOCK_QUERY, "VALUE lock 0 0 9\r\n");
    expect_taking_back(2);
    rig_expect(0, 0, UNLOCK, "EX");
}

static void let_the_item_grow_old(void)
{
    for (uint64_t began = clock_milliseconds(); clock_milliseconds() - began <= OLD_ITEM_MS;)
        rig_wait();
}

static void a_write_that_is_held_up_reads_its_item_again_and_looks_at_its_lock(void **state)
{
    struct rig_request *incr = locked_incr();
    rig_expect(0, 0, "incr k 1", "8");
    let_the_item_grow_old();
    rig_expect(0, 0, "mg k", "VA 1 f0 t-1 c3 kk\r\n8");
    rig_expect_nothing(0, 1);
    rig_expect(0, 0, "mg k", "VA 1 f0 t-1 c4 kk\r\n9");
    let_the_item_grow_old();
    rig_expect(0, 1, "set k 0 0 1=9", "STORED");
    rig_expect(0, 0, LOCK_QUERY, NULL);
    expect_taking_back(1);
    rig_expect(0, 0, LOCK_QUERY, NULL);
    assert_answer(incr, OUTCOME_UNKNOWN, "");
}

static struct rig_request *slow_set(void)
{
    struct rig_request *set = locked_set("replicas = 2");
    rig_expect(0, 0, "set k", "STORED");
    let_the_item_grow_old();
    rig_expect(0, 1, "set k", "STORED");
    assert_false(set->is_answered);
    return set;
}

static void a_slow_set_is_answered_once_its_lock_is_found(void **state)
{
    struct rig_request *set = slow_set();
    rig_expect(0, 0, LOCK_QUERY, OUR_LOCK);
    assert_answer(set, OUTCOME_ANSWERED, "STORED");
}

static void a_slow_set_is_run_again_if_its_lock_is_gone(void **state)
{
    struct rig_request *set = slow_set();
    rig_expect(0, 0, LOCK_QUERY, NULL);
    rig_expect(0, 0, UNLOCK, "NF");
    rig_expect(0, 0, LOCK, "HD c1");
    rig_expect(0, 0, "set k 0 0 1=v", "STORED");
    assert_false(set->is_answered);
    rig_expect(0, 1, "set k 0 0 1=v", "STORED");
    assert_answer(set, OUTCOME_ANSWERED, "STORED");
}

/* The lock has an item on server 2, which only stood in for the future owner. */
static void a_write_gives_up_its_lock_if_the_future_owner_returns(void **state)
{
    char leaving[50];
    rig_start(3, "");
    snprintf(leaving, sizeof leaving, "server = 127.0.0.1:%u state=leaving",
             rig_server(0)->address.port);
    rig_reload("12", leaving);
    rig_server(1)->state = SERVER_DOWN;
    struct rig_request *set = rig_request(0, "set k 0 0 1=v");
    rig_expect(0, 2, LOCK, "HD c1");
    rig_expect(0, 0, LOCK, "HD c1");
    rig_server(1)->state = SERVER_HOLDING;
    rig_expect(0, 0, "set k", "STORED");
    let_the_item_grow_old();
    rig_fail(0, 2, 1);
    rig_expect(0, 0, UNLOCK, "HD");
    assert_false(set->is_answered);
}

/* The item cannot be copied from a server without meta commands, so each read takes the lock. */
static void classic_and_meta_reads_share_a_batch(void **state)
{
    const char *item = "VALUE k 0 1 2\r\nv";
    rig_start(3, "");
    rig_reload("12", "");
    rig_reload("2", "");
    struct release release = server_release_of(rig_server(0));
    release.features &= ~(FEATURE_META | FEATURE_META_SET | FEATURE_META_DEBUG);
    server_set_release(rig_server(0), &release);
    struct rig_request *gets = rig_request(0, "gets k"), *meta = rig_request(0, "mg k v");
    rig_expect(0, 2, "gets k", NULL);
    rig_expect(0, 2, "mg k", "EN");
    rig_expect(0, 1, "gets k", NULL);
    rig_expect(0, 1, "mg k", "EN");
    rig_expect(0, 0, "gets k", item);
    rig_expect(0, 2, LOCK, "HD c1");
    rig_expect(0, 2, "me k", "EN");
    rig_expect(0, 1, "mg k", "EN");
    rig_expect(0, 0, "gets k", item);
    rig_expect(0, 2, "mg k", "EN");
    rig_expect(0, 0, "gets k", item);
    rig_expect(0, 0, "gets k", item);
    rig_expect(0, 2, "mg k", "EN");
    rig_expect(0, 1, "delete k", "NOT_FOUND");
    assert_answer(meta, OUTCOME_ANSWERED, "EN");
    assert_true(gets->is_answered);
}

static void a_copy_is_taken_back_if_a_sweep_of_its_target_has_begun(void **state)
{
    rig_start(3, "replicas = 2\nfleet = shop");
    rig_show_marks();
    rig_tell_outages(1, (struct outage_facts){.sweep = 1});
    struct rig_request *append = rig_request(0, "append k 0 0 1=w");
    rig_expect(0, 0, LOCK, "HD c1");
    rig_expect(0, 0, "me k", FOUND);
    rig_expect(0, 0, "append k", "STORED");
    rig_expect(0, 0, "mg k", "VA 2 f0 t-1 c3 kk\r\nvw");
    rig_expect(0, 1, "set k 0 0 2=vw", "STORED");
    rig_expect(0, 1, "get mcring:own:fleet:sweep:", "VALUE claim 0 0\r\n");
    assert_false(append->is_answered);
    expect_taking_back(1);
    assert_answer(append, OUTCOME_ANSWERED, "STORED");
}

static void a_lock_is_added_on_a_server_that_may_not_evict(void **state)
{
    rig_start(3, "replicas = 2");
    struct release release = server_release_of(rig_server(0));
    release.is_sure_to_evict = false;
    server_set_release(rig_server(0), &release);
    rig_request(0, "set k 0 0 1=v");
    rig_expect(0, 0, "add mcring:own:", "STORED");
}

/* Server 0 has numbered the item, and may have restarted since. */
static void a_copy_that_returns_to_its_server_is_numbered_anew(void **state)
{
    char reply[80];
    rig_start(3, "replicas = 2");
    struct release release = server_release_of(rig_server(0));
    release.features |= FEATURE_EXPLICIT_CAS;
    server_set_release(rig_server(0), &release);
    rig_request(0, "incr k 1");
    rig_expect(0, 0, LOCK, "HD c1");
    rig_expect(0, 0, "me k", "EN");
    snprintf(reply, sizeof reply, "VA 1 f0 t-1 c%" PRIu64 " kk\r\n7",
             5000 + rig_server(0)->cas_offset - rig_server(1)->cas_offset);
    rig_expect(0, 1, "mg k", reply);
    rig_expect(0, 0, "add k 0 0 1=7", "STORED");
}

static void a_write_that_was_refused_its_lock_outwaits_a_rival(void **state)
{
    rig_start(2, "replicas = 2");
    struct rig_request *set = rig_request(0, "set k 0 0 1=v");
    rig_expect(0, 0, LOCK, NO_MEMORY);
    rig_expect(0, 0, "set k", "STORED");
    rig_expect(0, 0, "mg k", "VA 1 f0 t-1 c2 kk\r\nv");
    rig_expect(0, 0, "gets mcring:own:", NULL);
    rig_expect(0, 1, "delete k", "DELETED");
    rig_expect(0, 0, "gets mcring:own:", "VALUE lock 0 0 3\r\n");
    rig_expect(0, 0, "gets mcring:own:", NULL);
    rig_expect(0, 0, "delete k", "DELETED");
    rig_expect(0, 1, "delete k", "DELETED");
    /* The next rival may have been copying what that has found. */
    rig_expect(0, 0, "gets mcring:own:", NULL);
    rig_expect(0, 0, "delete k", "NOT_FOUND");
    assert_false(set->is_answered);
    rig_expect(0, 1, "delete k", "NOT_FOUND");
    assert_answer(set, OUTCOME_ANSWERED, "STORED");
}

static void expect_add_without_lock_to_delete_nothing(const char *reply)
{
    rig_start(2, "replicas = 2");
    struct rig_request *add = rig_request(0, "add k 0 0 1=v");
    rig_expect(0, 0, LOCK, NO_MEMORY);
    rig_expect(0, 0, "me k", FOUND);
    rig_expect(0, 0, "add k", reply);
    rig_expect(0, 0, "mg k", "VA 1 f0 t-1 c2 kk\r\n7");
    rig_expect(0, 0, LOCK_QUERY, "VALUE lock 0 0 3\r\n");
    rig_expect_nothing(0, 0);
    rig_expect_nothing(0, 1);
    assert_answer(add, OUTCOME_ANSWERED, reply);
}

static void an_add_that_finds_an_item_outwaits_no_rival(void **state)
{
    expect_add_without_lock_to_delete_nothing("NOT_STORED");
}

static void an_add_that_gets_no_room_outwaits_no_rival(void **state)
{
    expect_add_without_lock_to_delete_nothing(NO_MEMORY);
}

static void a_delete_that_was_refused_its_lock_goes_on_until_it_finds_nothing(void **state)
{
    rig_start(2, "replicas = 2");
    struct rig_request *request = rig_request(0, "delete k");
    rig_expect(0, 0, LOCK, NO_MEMORY);
    rig_expect(0, 0, "me k", FOUND);
    rig_expect(0, 1, "delete k", "DELETED");
    rig_expect(0, 0, "delete k", "DELETED");
    rig_expect(0, 0, "mg k", "EN");
    rig_expect(0, 0, LOCK_QUERY, NULL);
    rig_expect(0, 1, "delete k", "NOT_FOUND");
    rig_expect(0, 0, LOCK_QUERY, NULL);
    /* A rival has come and gone unseen, and has fetched the item back. */
    rig_expect(0, 0, "delete k", "DELETED");
    rig_expect(0, 1, "delete k", "NOT_FOUND");
    rig_expect(0, 0, LOCK_QUERY, NULL);
    rig_expect(0, 0, "delete k", "NOT_FOUND");
    assert_false(request->is_answered);
    rig_expect(0, 1, "delete k", "NOT_FOUND");
    assert_answer(request, OUTCOME_ANSWERED, "DELETED");
}

static void a_locked_read_fetches_an_item_that_the_primary_has_just_evicted(void **state)
{
    rig_start(3, "replicas = 2");
    struct rig_request *gets = rig_request(0, "gets k");
    rig_expect(0, 0, "gets k", NULL);
    rig_expect(0, 1, "gets k", "VALUE k 0 1 2\r\nv");
    rig_expect(0, 0, LOCK, "HD c1");
    rig_expect(0, 0, "me k", FOUND);
    rig_expect(0, 1, "me k", FOUND);
    rig_expect(0, 0, "gets k", NULL);
    rig_expect(0, 0, "mg k", "EN");
    assert_false(gets->is_answered);
    rig_expect(0, 1, "mg k", "VA 1 f0 t-1 c2 kk\r\nv");
    rig_expect(0, 0, "add k 0 0 1=v", "STORED");
}

static void a_delete_that_finds_its_item_evicted_still_reaches_the_other_replicas(void **state)
{
    rig_start(3, "replicas = 3");
    rig_request(0, "delete k");
    rig_expect(0, 0, LOCK, "HD c1");
    rig_expect(0, 0, "me k", "EN");
    rig_expect(0, 1, "mg k", "VA 1 f0 t-1 c2 kk\r\n7");
    rig_expect(0, 0, "add k", NO_MEMORY);
    rig_expect(0, 0, LOCK_QUERY, OUR_LOCK);
    rig_expect(0, 1, "delete k", "NOT_FOUND");
    rig_expect(0, 1, "mg k", "EN");
    rig_expect(0, 2, "delete k", "DELETED");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(a_lock_is_added_on_a_server_that_may_not_evict, rig_teardown),
        cmocka_unit_test_teardown(a_copy_that_returns_to_its_server_is_numbered_anew, rig_teardown),
        cmocka_unit_test_teardown(
            a_write_that_is_held_up_reads_its_item_again_and_looks_at_its_lock, rig_teardown),
        cmocka_unit_test_teardown(a_slow_set_is_answered_once_its_lock_is_found, rig_teardown),
        cmocka_unit_test_teardown(a_slow_set_is_run_again_if_its_lock_is_gone, rig_teardown),
        cmocka_unit_test_teardown(a_write_gives_up_its_lock_if_the_future_owner_returns,
                                  rig_teardown),
        cmocka_unit_test_teardown(classic_and_meta_reads_share_a_batch, rig_teardown),
        cmocka_unit_test_teardown(an_add_that_finds_an_item_outwaits_no_rival, rig_teardown),
        cmocka_unit_test_teardown(an_add_that_gets_no_room_outwaits_no_rival, rig_teardown),
        cmocka_unit_test_teardown(a_lock_that_has_long_been_busy_is_asked_for_alone, rig_teardown),
        cmocka_unit_test_teardown(a_copy_is_taken_back_if_a_sweep_of_its_target_has_begun,
                                  rig_teardown),
        cmocka_unit_test_teardown(an_incr_counts_on_if_the_primary_evicts_the_item_just_before_it,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_secondary_counts_on_if_the_primary_evicts_the_item_just_after,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_secondary_that_then_counts_otherwise_loses_its_item,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_lock_that_stays_busy_is_waited_for_in_line, rig_teardown),
        cmocka_unit_test_teardown(a_set_is_answered_when_every_replica_has_it, rig_teardown),
        cmocka_unit_test_teardown(a_quorum_answers_early_but_keeps_the_lock, rig_teardown),
        cmocka_unit_test_teardown(a_quorum_without_the_primary_does_not_answer, rig_teardown),
        cmocka_unit_test_teardown(a_secondary_that_refuses_a_write_loses_its_old_item,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_write_that_the_primary_refuses_is_taken_off_the_secondary,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_lost_secondary_gets_a_hint_and_its_stand_in_a_capped_copy,
                                  rig_teardown),
        cmocka_unit_test_teardown(an_incr_runs_once_and_its_result_is_copied, rig_teardown),
        cmocka_unit_test_teardown(an_incr_that_a_lost_primary_may_have_run_is_not_repeated,
                                  rig_teardown),
        cmocka_unit_test_teardown(an_incr_that_was_never_sent_goes_to_the_next_primary,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_busy_lock_is_asked_for_again, rig_teardown),
        cmocka_unit_test_teardown(a_new_primary_waits_for_the_locks_on_the_failed_one,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_lock_that_was_lost_under_a_write_leads_to_a_repair,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_write_that_was_refused_its_lock_outwaits_a_rival, rig_teardown),
        cmocka_unit_test_teardown(
            a_delete_that_finds_its_item_evicted_still_reaches_the_other_replicas, rig_teardown),
        cmocka_unit_test_teardown(a_delete_that_was_refused_its_lock_goes_on_until_it_finds_nothing,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_copy_to_the_primary_is_taken_back_if_its_lock_is_gone,
                                  rig_teardown),
        cmocka_unit_test_teardown(a_locked_read_fetches_an_item_that_the_primary_has_just_evicted,
                                  rig_teardown),
        cmocka_unit_test_teardown(
            a_copy_to_a_secondary_is_taken_back_if_the_lock_is_another_writers, rig_teardown),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
