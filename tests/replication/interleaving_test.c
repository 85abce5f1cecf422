/*
 * Two workers write and read one key while a server fails and returns. Small models of memcached
 * answer their connections in a random order, and the history is checked after each run.
 */
#include "support/rig.h"

#include "base/decimal.h"

#define SERVERS 3
#define RUNS 1500
#define REQUESTS 6

struct model {
    uint64_t value; /* It is 0 if there is no item. */
    bool is_locked;
    uint64_t turns;
};

struct run {
    uint64_t random;
    bool grants_every_lock;
    struct model models[SERVERS];
    size_t count;
    struct rig_request *requests[REQUESTS];
    uint64_t least[REQUESTS]; /* The lowest count that each request may see. */
    uint64_t acknowledged;    /* The highest count that an incr has returned. */
    bool is_checked[REQUESTS];
    bool has_seen_old_value;
};

static size_t choose(struct run *run, size_t count)
{
    return hash_mix(++run->random) % count;
}

static const char *keep_turns(struct model *model, struct slice verb, struct slice rest)
{
    static char reply[DECIMAL_MAX_DIGITS + 1];
    uint64_t amount = 0;
    if (slice_equal(verb, SLICE("add")))
        return "NOT_STORED";
    if (slice_equal(verb, SLICE("delete")))
        return "NOT_FOUND";
    assert_true(decimal_parse(token_next(&rest), &amount));
    *decimal_put(reply, model->turns += amount) = '\0';
    return reply;
}

static const char *execute(struct run *run, struct model *model, const char *command)
{
    static char reply[64];
    struct slice text = slice_of(command), verb = token_next(&text), key = token_next(&text);
    if (slice_starts_with(key, SLICE(OWN_KEY_PREFIX "turns:")))
        return keep_turns(model, verb, text);
    bool is_lock = slice_starts_with(key, SLICE(OWN_KEY_PREFIX));
    if (is_lock && slice_equal(verb, SLICE("ms"))) {
        bool is_granted = !model->is_locked || run->grants_every_lock;
        model->is_locked = true;
        return is_granted ? "HD c1" : "NS";
    }
    if (is_lock || slice_equal(verb, SLICE("delete"))) {
        model->is_locked &= !is_lock;
        model->value = is_lock ? model->value : 0;
        return slice_equal(verb, SLICE("md")) ? "HD" : "DELETED";
    }
    if (slice_equal(verb, SLICE("version")))
        return "VERSION 1.6.18";
    if (slice_equal(verb, SLICE("add")) && model->value != 0)
        return "NOT_STORED";
    if (strchr(command, '=') != NULL) {
        assert_true(decimal_parse(slice_of(strchr(command, '=') + 1), &model->value));
        return "STORED";
    }
    bool counts = slice_equal(verb, SLICE("incr"));
    if (model->value == 0)
        return counts ? "NOT_FOUND" : verb.data[0] == 'm' ? "EN" : NULL;
    model->value += counts;
    snprintf(reply, sizeof reply,
             counts                            ? "%u"
             : slice_equal(verb, SLICE("get")) ? "VALUE k 0 2\r\n%u"
             : slice_equal(verb, SLICE("mg"))  ? "VA 2 f0 t-1 c2 kk\r\n%u"
                                               : "ME k cas=%u",
             (unsigned)model->value);
    return reply;
}

/* A request that began after a count was acknowledged must see at least that count. */
static void check_answers(struct run *run)
{
    for (size_t index = 0; index < run->count; index++) {
        const struct rig_request *request = run->requests[index];
        struct slice reply = slice_of(request->reply);
        uint64_t count;
        if (run->is_checked[index] || reply.length < 2 ||
            !decimal_parse(slice_after(reply, reply.length - 2), &count))
            continue;
        run->is_checked[index] = true;
        run->has_seen_old_value |= count < run->least[index] + request_writes(&request->request);
        if (request_writes(&request->request))
            run->acknowledged = MAX(run->acknowledged, count);
    }
}

static void send_request(struct run *run)
{
    run->least[run->count] = run->acknowledged;
    run->requests[run->count] =
        rig_request(choose(run, WORKERS), choose(run, 3) > 0 ? "incr k 1" : "get k");
    run->count += run->requests[run->count] != NULL;
}

/* Answers one command on a random connection. Returns false if none has any. */
static bool answer_one(struct run *run)
{
    size_t count = (size_t)(WORKERS + 1) * SERVERS, first = choose(run, count);
    for (size_t index = first; index < first + count; index++) {
        size_t who = index % count / SERVERS, server = index % SERVERS;
        if (rig_next(who, server)[0] != '\0') {
            rig_reply(who, server, execute(run, &run->models[server], rig_next(who, server)));
            return true;
        }
    }
    return false;
}

/* The connection's next command may or may not have run. A lock that it takes has expired. */
static void fail_connection(struct run *run)
{
    size_t worker = choose(run, WORKERS), server = choose(run, 2);
    const char *command = rig_next(worker, server);
    bool was_sent = command[0] != '\0' && strncmp(command, "ms ", 3) != 0 && choose(run, 2);
    if (was_sent && choose(run, 2))
        execute(run, &run->models[server], command);
    rig_fail(worker, server, was_sent);
}

static bool is_finished(const struct run *run)
{
    bool is_done = run->count == REQUESTS && rig_cluster()->key_locks == 0;
    for (size_t index = 0; index < run->count; index++)
        is_done &= run->requests[index]->is_answered;
    for (size_t server = 0; server < SERVERS; server++)
        is_done &= rig_server(server)->state == SERVER_UP;
    return is_done;
}

static bool is_consistent(uint64_t seed, bool grants_every_lock)
{
    struct run run = {seed << 32, grants_every_lock, {{10}, {10}}};
    rig_start(SERVERS, "replicas = 2");
    /* The primary, the secondary or neither has evicted the item. */
    run.models[choose(&run, SERVERS)].value = 0;
    size_t failure_at = choose(&run, 40), events = 0;
    /* A line for the lock that stands still moves on by the clock, not after a count of events. */
    uint64_t deadline = clock_milliseconds() + 30 * SECOND_MS;
    for (bool is_busy = true; is_busy || !is_finished(&run) || rig_copy_backlogs(); events++) {
        assert_true(clock_milliseconds() < deadline);
        if (events == failure_at)
            fail_connection(&run);
        else if (run.count < REQUESTS && choose(&run, 4) == 0)
            send_request(&run);
        else if (!is_busy || choose(&run, 8) == 0)
            rig_wait();
        check_answers(&run);
        is_busy = answer_one(&run);
        check_answers(&run);
    }
    rig_teardown(NULL);
    uint64_t primary = run.models[0].value, secondary = run.models[1].value;
    assert_int_equal(run.models[2].value, 0);
    return !run.has_seen_old_value && (primary == secondary || primary == 0 || secondary == 0) &&
           (MAX(primary, secondary) == 0 || MAX(primary, secondary) >= run.acknowledged);
}

static void no_order_of_events_shows_an_old_count_or_leaves_replicas_apart(void **state)
{
    for (uint64_t seed = 0; seed < RUNS; seed++) {
        if (!is_consistent(seed, false))
            fail_msg("seed %u", (unsigned)seed);
    }
}

static void without_the_lock_some_order_does(void **state)
{
    uint64_t seed = 0;
    while (seed < RUNS && is_consistent(seed, true))
        seed++;
    assert_in_range(seed, 0, RUNS - 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_order_of_events_shows_an_old_count_or_leaves_replicas_apart),
        cmocka_unit_test(without_the_lock_some_order_does),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
