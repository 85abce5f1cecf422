/* Scenarios in which a copy between replicas crosses a write. */
#include "simulator/checks/verdict.h"
#include "simulator/scenarios/script.h"

/* Without this, a late copy would be taken back before anybody could read it. */
static void pause_behind(size_t server, const char *verb, const struct key *key)
{
    if (await_command_for(1000, (struct trap){P0, server, verb, key->name}))
        pause_proxy(P0, PART_WHOLE);
}

/* A copy waits for its connection, while its lock is evicted and the key is deleted. */
static void waiting_copy(void)
{
    struct key *key = key_on("012");
    begin(P0, OPERATION_TOUCH, key);
    await_command((struct trap){P0, S0, "touch", key->name, 10});
    reset_connections(P0, S1);
    await_command((struct trap){P0, S1, "version", "", 5});
    wait_ms(3);
    pause_proxy(P0, PART_WORKER);
    evict(S0, KEY_LOCKS);
    perform(P1, OPERATION_DELETE, key);
    wait_ms(700);
    resume_proxy(P0);
    pause_behind(S1, "set", key);
}

/* Returns a key whose fetched item has waited for the record until its lock has expired. */
static struct key *outlast_lock(void)
{
    struct key *key = key_on("012");
    await_round(P0);
    pause_proxy(P0, PART_CONTROL);
    wait_ms(700);
    evict(S0, key->name);
    begin(P0, OPERATION_TOUCH, key);
    await_command((struct trap){P0, S1, "mg", key->name, 0, 300});
    wait_ms(6000);
    return key;
}

static void expired_lock(void)
{
    struct key *key = outlast_lock();
    perform(P1, OPERATION_DELETE, key);
    resume_proxy(P0);
    pause_behind(S0, "add", key);
}

/* Another proxy fetches the item meanwhile. In a ring change, that would be its only copy. */
static void dropped_copy(void)
{
    struct key *key = outlast_lock();
    perform(P1, OPERATION_TOUCH, key);
    resume_proxy(P0);
    if (await_command_for(1000, (struct trap){P0, S0, "delete", key->name}))
        verdict_fail(CHECK_HARM, key, "a copy that was never sent is taken back");
}

/* A proxy has found the gate of an outage that it has not heard of, and then that is evicted. */
static void evicted_gate(void)
{
    struct key *key = key_on("012"), *other = key_on("012");
    pause_proxy(P0, PART_CONTROL);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_DELETE, key);
    perform(P0, OPERATION_TOUCH, other);
    evict(S1, "gate");
    perform(P0, OPERATION_TOUCH, key);
    resume_proxy(P0);
}

/* Returns as the copy of a read repair arrives, which is then late and has lost its lock. */
static void delay_repair(struct key *key)
{
    begin_late_repair(P0, key, 100);
    evict(S0, KEY_LOCKS);
}

static void repair_and_set(void)
{
    struct key *key = key_on("01");
    delay_repair(key);
    perform(P1, OPERATION_SET, key);
    pause_proxy(P0, PART_WHOLE);
}

static void repair_and_delete(void)
{
    struct key *key = key_on("01");
    delay_repair(key);
    perform(P1, OPERATION_DELETE, key);
    wait_ms(150);
}

/* The item that a write has read back is late, and meanwhile its lock is evicted. */
static void late_item(void)
{
    struct key *key = key_on("01");
    begin(P0, OPERATION_TOUCH, key);
    await_command((struct trap){P0, S0, "mg", key->name, 0, 300});
    evict(S0, KEY_LOCKS);
    perform(P1, OPERATION_DELETE, key);
    pause_behind(S1, "set", key);
}

/* A writer reaches neither replica, and the item is copied between their two sweeps. */
static void copy_between_sweeps(void)
{
    struct key *key = key_on("0123");
    await_round(P0);
    pause_proxy(P0, PART_CONTROL);
    cut(P1, S0, CUT_WITH_RESETS);
    cut(P1, S1, CUT_WITH_RESETS);
    perform(P1, OPERATION_DELETE, key);
    await_command((struct trap){P2, S0, "delete", key->name, 200});
    wait_ms(30);
    perform(P0, OPERATION_TOUCH, key);
    resume_proxy(P0);
}

/* A server restarts and gets an item back that it had numbered, and then loses hints. */
static void returning_copy(void)
{
    struct key *key = key_on("012");
    memcached_crowd(server_process(S0), 5000, 1);
    perform(P0, OPERATION_APPEND, key);
    kill_server(S0);
    start_server(S0);
    wait_ms(5000);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key);
    evict(S2, "index");
    await_command((struct trap){P0, S0, "lru_crawler", "", 400});
    poll_key(P0, key, 400);
}

/* A set has to wait for its worker's first connection, and a later write on another ends first. */
static void crossing_writes(void)
{
    static const char *const primaries[] = {"0", "1", "2"};
    struct key *other = key_on("34");
    /* The reads before it take up connections, so that the set comes to each worker in turn. */
    for (size_t turn = 0; turn < plan.threads; turn++) {
        struct key *key = key_on(primaries[turn]);
        for (size_t reads = 0; reads < turn; reads++)
            begin(P0, OPERATION_GET, other);
        begin(P0, OPERATION_SET, key);
        thread_sleep(plan.network_delay + MILLISECOND * 2 / 3);
        begin(P0, OPERATION_GET, key);
        for (size_t worker = 0; worker < plan.threads; worker++)
            begin(P0, OPERATION_ADD, key);
        wait_ms(100);
    }
}

/* An item is being fetched to the primary while its key is deleted, and the hint is swept first. */
static void fetch_across_sweep(size_t sweeper)
{
    struct key *key = key_on("012");
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key_on("012"));
    await_command((struct trap){sweeper, S0, "add", "sweep", 30});
    evict(S0, key->name);
    begin(P0, OPERATION_TOUCH, key);
    await_command_for(10, (struct trap){P0, S0, "add", key->name, 200});
    perform(P1, OPERATION_DELETE, key);
    wait_ms(150);
}

static void fetch_in_outage(void)
{
    fetch_across_sweep(P0);
}

/* The same, if the proxy has not heard of the outage, and the sweep's claim is evicted. */
static void fetch_in_unheard_outage(void)
{
    await_round(P0);
    pause_proxy(P0, PART_CONTROL);
    fetch_across_sweep(P2);
    evict(S0, "sweep");
    wait_ms(100);
    resume_proxy(P0);
}

/* A proxy knows of an outage whose gates are evicted, and has yet to sweep it. */
static void copy_in_outage(void)
{
    struct key *key = key_on("012");
    await_round(P0);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_DELETE, key);
    await_command((struct trap){P0, S2, "gets", "record"});
    wait_ms(10);
    evict(S1, "gate");
    perform(P0, OPERATION_TOUCH, key);
}

/* A delete is so late that its outage ends, and the item goes to the first server and back. */
static void late_delete(void)
{
    struct key *key = key_on("012");
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key_on("012"));
    await_command((struct trap){P0, S0, "add", "sweep", 20});
    struct operation *delete = begin(P1, OPERATION_DELETE, key);
    await_command((struct trap){P1, S1, "delete", key->name, 300});
    pause_proxy(P1, PART_CONTROL);
    wait_ms(200);
    perform(P0, OPERATION_TOUCH, key);
    wait_ms(150);
    perform(P0, OPERATION_TOUCH, key);
    resume_proxy(P1);
    finish(delete);
}

/* A copy waits in the kernel behind a cut, and its proxy is killed. */
static void killed_with_copy(void)
{
    struct key *key = key_on("012");
    begin(P0, OPERATION_TOUCH, key);
    await_command((struct trap){P0, S0, "mg", key->name});
    cut(P0, S1, CUT_TOWARD_SERVER);
    wait_ms(5);
    kill_proxy(P0);
    wait_ms(6000);
    perform(P1, OPERATION_DELETE, key);
}

/* A refill's source goes on at a new address while it is being listed. */
static void move_in_dump(void)
{
    kill_server(S0);
    start_server(S0);
    begin(P0, OPERATION_GET, key_on("0"));
    await_command((struct trap){ALL, S1, "lru_crawler", "", 100});
    move_server(S1, false);
    wait_ms(12000);
}

/* The primary restarts while a write is late for the secondary, and is given the item from there.
 */
static void restart_in_write(void)
{
    struct key *key = key_on("01");
    struct operation *set = begin(P0, OPERATION_SET, key);
    await_command((struct trap){P0, S1, "set", key->name, 150});
    wait_ms(5);
    kill_server(S0);
    start_server(S0);
    wait_ms(30);
    poll_key(P1, key, 50);
    finish(set);
}

const struct scenario copy_scenarios[] = {
    {"waiting-copy", waiting_copy, {2, 3, 2, TOGGLE(FLEET)}},
    {"expired-lock", expired_lock, {2, 3, 2, TOGGLE(FLEET)}},
    {"dropped-copy", dropped_copy, {2, 3, 2, TOGGLE(FLEET)}},
    {"evicted-gate", evicted_gate, {2, 3, 2, TOGGLE(FLEET)}},
    {"repair-and-set", repair_and_set, {2, 3, 2, TOGGLE(FLEET)}},
    {"repair-and-delete", repair_and_delete, {2, 3, 2, TOGGLE(FLEET)}},
    {"late-item", late_item, {2, 3, 2, TOGGLE(FLEET)}},
    {"copy-between-sweeps", copy_between_sweeps, {3, 4, 2, TOGGLE(FLEET)}},
    {"returning-copy", returning_copy, {2, 3, 2, TOGGLE(FLEET) | TOGGLE(NEWEST_RELEASE)}},
    {"crossing-writes", crossing_writes, {1, 5, 2, TOGGLE(THREADS)}},
    {"fetch-in-outage", fetch_in_outage, {2, 3, 2, TOGGLE(FLEET)}},
    {"fetch-in-unheard-outage", fetch_in_unheard_outage, {3, 3, 2, TOGGLE(FLEET)}},
    {"copy-in-outage", copy_in_outage, {2, 3, 2, TOGGLE(FLEET)}},
    {"late-delete", late_delete, {2, 3, 2, TOGGLE(FLEET)}},
    {"killed-with-copy", killed_with_copy, {2, 3, 2, TOGGLE(FLEET)}},
    {"move-in-dump", move_in_dump, {2, 3, 2, TOGGLE(FLEET) | TOGGLE(NAMES)}},
    {"restart-in-write", restart_in_write, {2, 3, 2, TOGGLE(FLEET)}},
    {0},
};
