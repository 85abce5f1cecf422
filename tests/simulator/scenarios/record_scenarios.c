/* Scenarios in which a proxy's reading of the record could mislead it. */
#include "protocol/release.h"
#include "simulator/checks/bounded.h"
#include "simulator/checks/harm.h"
#include "simulator/checks/verdict.h"
#include "simulator/faults/kinds.h"
#include "simulator/scenarios/script.h"

/* Two idle proxies may send 40 a second. */
#define MOST_MESSAGES_FOR_WAITING_WRITE 150

static void stall_sweeps(size_t proxy)
{
    delay_commands((struct trap){proxy, S0, "add", "sweep", 480});
    delay_commands((struct trap){proxy, S1, "get ", "directory", 480});
}

/* Every copy vanishes, as in a flush_all, before a proxy has heard of an outage. */
static void lost_copies(void)
{
    struct key *key = key_on("01");
    stall_sweeps(P0);
    cut(P1, S0, CUT_WITH_RESETS);
    await_round(P0);
    perform(P1, OPERATION_SET, key);
    pause_proxy(P1, PART_CONTROL);
    wait_ms(200);
    evict(S1, "record");
    evict(S2, "record");
    await_command((struct trap){P0, S2, "add", "record"});
    wait_ms(5);
    resume_proxy(P1);
    poll_key(P0, key, 1200);
}

/* While a proxy sweeps a server it hears only from that one, and the next outage begins. */
static void own_copy(void)
{
    struct key *first = key_on("01"), *key = key_on("01");
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, first);
    await_command((struct trap){P0, S1, "delete", first->name, 0, 490});
    perform(P1, OPERATION_SET, key);
    stall_sweeps(P0);
    poll_key(P0, key, 1500);
}

/* Only a server that is on this proxy's list alone answers for the record. */
static void new_server(void)
{
    struct key *key = key_on("01");
    proxy_reload(P0, ring_of("0123"));
    wait_ms(50);
    for (size_t server = S0; server <= S2; server++)
        delay_commands((struct trap){P0, server, "", "record", 2000});
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key);
    poll_key(P0, key, 1200);
    proxy_reload(P0, rings_wanted());
    traps_clear();
}

/* A proxy wakes, and the only server that it had not given up on has been written past. */
static void waking(void)
{
    struct key *key = key_on("01");
    cut(P0, S1, CUT_BOTH_WAYS);
    cut(P0, S2, CUT_BOTH_WAYS);
    wait_ms(1200);
    pause_proxy(P0, PART_WHOLE);
    mend(P0, S1);
    mend(P0, S2);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key);
    wait_ms(1100);
    delay_commands((struct trap){P0, S1, "gets", "record", 50});
    delay_commands((struct trap){P0, S2, "gets", "record", 50});
    begin(P0, OPERATION_GET, key);
    resume_proxy(P0);
    poll_key(P0, key, 200);
}

/* The only copy that a proxy reaches is evicted, and with it the seal of an outage. */
static void lost_seal(void)
{
    struct key *key = key_on("01");
    cut(P1, S0, CUT_WITH_RESETS);
    struct operation *set = begin(P1, OPERATION_SET, key);
    await_command((struct trap){P1, S1, "add", "index"});
    pause_proxy(P1, PART_CONTROL);
    await_command((struct trap){P0, S0, "cas", "directory"});
    wait_ms(20);
    await_command((struct trap){P0, S1, "mg", "record"});
    resume_proxy(P1);
    evict(S1, "record");
    finish(set);
}

/* A sweep keeps one anchor's replies trickling in, ahead of its copy of the record. */
static void lagging_anchor(void)
{
    cut(P1, S1, CUT_WITH_RESETS);
    delay_commands((struct trap){P0, S1, "delete", "", 120});
    for (size_t count = 0; count < 15; count++)
        begin(P1, OPERATION_SET, key_on("10"));
    poll_key(P0, key_on("2"), 3000);
}

static void keep_evicting_directory(size_t server)
{
    for (size_t count = 0; count < 150; count++, wait_ms(20))
        evict(server, "directory");
}

/* A node reboots, and its isolation ends at about the time at which its proxy founds a record. */
static void reboot_node(bool are_repairs_slow)
{
    struct key *keys[] = {key_on("1"), key_on("2"), key_on("3")};
    harm_note_hints_are_safe();
    fault_start((struct fault){fault_node_reboot, {0}, S0, P0, 60 * SECOND});
    await_command((struct trap){P0, S0, "add", "record"});
    ARRAY_EACH (key, keys, COUNT_OF(keys))
        begin(P0, OPERATION_SET, *key);
    await_command((struct trap){P0, S0, "add", "directory", 140});
    delay_commands((struct trap){P0, S0, "", "directory", 140});
    if (are_repairs_slow)
        delay_commands((struct trap){P0, ALL, "delete", "", 400});
    faults_cure_all();
    keep_evicting_directory(S0);
}

static void rebooted_node(void)
{
    reboot_node(false);
}

static void rebooted_node_slow_repairs(void)
{
    reboot_node(true);
}

/* A proxy with another list has founded a record, and yields while a write has its lock. */
static void yielding(void)
{
    const struct ring *ring = ring_of("023");
    struct key *key = key_moving("21", ring, "23");
    kill_proxy(P0);
    pause_proxy(P1, PART_WHOLE);
    evict(S2, "record");
    evict(S3, "record");
    cut(P0, S0, CUT_WITH_RESETS);
    proxy_reload(P0, ring);
    proxy_start(P0);
    wait_ms(2000);
    resume_proxy(P1);
    await_command((struct trap){P0, ALL, "gets", "record"});
    delay_commands((struct trap){P0, S2, "set", key->name, 0, 450});
    perform(P0, OPERATION_SET, key);
    proxy_reload(P0, rings_wanted());
}

/* A proxy wakes with a read, and its outage has ended although its gate is open. */
static void closed_outage(void)
{
    struct key *key = key_on("01");
    cut(ALL, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key_on("01"));
    wait_ms(1500);
    perform(P0, OPERATION_SET, key);
    pause_proxy(P0, PART_WHOLE);
    cut(P1, S1, CUT_WITH_RESETS);
    mend(P1, S0);
    wait_ms(8000);
    perform(P1, OPERATION_SET, key);
    wait_ms(1100);
    begin(P0, OPERATION_GET, key);
    wait_ms(1);
    resume_proxy(P0);
}

static void isolate(enum cut kind)
{
    for (size_t server = S0; server <= S2; server++)
        cut(P0, server, kind);
}

static void reconnect(void)
{
    for (size_t server = S0; server <= S2; server++)
        mend(P0, server);
}

/* When the proxy's isolation ends, a server that was written past answers first. */
static void end_isolation(struct key *key)
{
    delay_commands((struct trap){P0, S1, "", "record", 100});
    delay_commands((struct trap){P0, S2, "", "record", 100});
    reconnect();
    poll_key(P0, key, 1500);
}

static void waking_isolated(void)
{
    struct key *key = key_on("01");
    pause_proxy(P0, PART_WHOLE);
    isolate(CUT_BOTH_WAYS);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key);
    wait_ms(1100);
    resume_proxy(P0);
    wait_ms(190);
    end_isolation(key);
}

static void isolated_twice(void)
{
    struct key *key = key_on("01");
    isolate(CUT_WITH_RESETS);
    wait_ms(700);
    reconnect();
    await_command((struct trap){P0, S2, "gets", "record"});
    wait_ms(30);
    isolate(CUT_WITH_RESETS);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key);
    wait_ms(1050);
    end_isolation(key);
}

/* While a proxy is paused, one server moves and the only other that it reaches is written past. */
static void wake_after_move(struct key *key, bool restarts)
{
    pause_proxy(P0, PART_WHOLE);
    cut(P0, S2, CUT_WITH_RESETS);
    move_server(S1, restarts);
    mend(P0, S1);
    wait_ms(15000);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key);
    wait_ms(1100);
    delay_commands((struct trap){P0, S1, "gets", "record", 50});
    begin(P0, OPERATION_GET, key);
    resume_proxy(P0);
    poll_key(P0, key, 1000);
}

static void waking_after_move(void)
{
    wake_after_move(key_on("01"), true);
}

/* In a ring change, the proxy first has a question for the old address. */
static void waking_in_change(void)
{
    const struct ring *ring = ring_of("012");
    struct key *key = key_moving("01", ring, "01");
    roll_out(ring);
    await_command((struct trap){ALL, S2, "add", "mark"});
    wait_ms(500);
    wake_after_move(key, true);
}

/* The proxy is paused while it probes a server. That keeps its process, so only DNS tells of the
 * move. */
static void waking_in_probe(void)
{
    struct key *key = key_on("01");
    cut(P0, S1, CUT_BOTH_WAYS);
    begin(P0, OPERATION_GET, key_on("10"));
    wait_ms(1200);
    wake_after_move(key, false);
}

/* A proxy starts far from its servers, and its list lacks one that is still in the ring. */
static void distant_newcomer(void)
{
    const struct ring *ring = ring_of("012");
    struct key *key = key_on("3");
    kill_proxy(P0);
    proxy_reload(P0, ring);
    proxy_start(P0);
    wait_ms(1000);
    for (size_t reads = 0; reads < 30; reads++, wait_ms(100)) {
        begin(P0, OPERATION_GET, key);
        begin(P0, OPERATION_SET, key_on("3"));
    }
    proxy_reload(P0, rings_wanted());
}

/* While a proxy is paused, one server's host reboots and the other server is written past. */
static void waking_after_reboot(void)
{
    struct key *key = key_on("01");
    pause_proxy(P0, PART_WHOLE);
    outages_begin(set_of(S1), SEVERITY_TOTAL);
    server_kill(S1, true);
    start_server(S1);
    wait_ms(6000);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key);
    wait_ms(1100);
    begin(P0, OPERATION_GET, key);
    resume_proxy(P0);
    poll_key(P0, key, 1000);
}

/* A server is back before its outage could be opened, and then another loses its directory. */
static void brief_failure(void)
{
    harm_note_hints_are_safe();
    await_command((struct trap){P0, S1, "gets", "directory"});
    wait_ms(3100);
    delay_commands((struct trap){P0, S1, "", "directory", 140});
    evict(S1, "directory");
    cut(P0, S0, CUT_WITH_RESETS);
    begin(P0, OPERATION_GET, key_on("0"));
    wait_ms(20);
    mend(P0, S0);
    keep_evicting_directory(S1);
}

/* Every server is full under -M, so a write waits for an outage that cannot be recorded. */
static void refused_record(void)
{
    for (size_t size = 100; size < 2000; size += 20) {
        for (size_t server = 0; server < plan.servers; server++)
            memcached_crowd(server_process(server), 200, size);
    }
    cut(ALL, S0, CUT_WITH_RESETS);
    begin(P0, OPERATION_SET, key_on("01"));
    wait_ms(200);
    uint64_t before = bounded_traffic().own_messages;
    wait_ms(1000);
    uint64_t sent = bounded_traffic().own_messages - before;
    if (sent > MOST_MESSAGES_FOR_WAITING_WRITE)
        verdict_fail(CHECK_BOUNDED, NULL, "one waiting write has cost %zu requests in a second",
                     (size_t)sent);
}

static void starting_isolated(void)
{
    struct key *key = key_on("01");
    isolate(CUT_BOTH_WAYS);
    kill_proxy(P0);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key);
    proxy_start(P0);
    wait_ms(1600);
    end_isolation(key);
}

const struct scenario record_scenarios[] = {
    {"lost-copies", lost_copies, {2, 3, 1, TOGGLE(FLEET)}},
    {"own-copy", own_copy, {2, 2, 1, TOGGLE(FLEET)}},
    {"new-server", new_server, {2, 3, 1, TOGGLE(FLEET)}},
    {"waking", waking, {2, 3, 1, TOGGLE(FLEET)}},
    {"lost-seal", lost_seal, {2, 2, 1, TOGGLE(FLEET)}},
    {"lagging-anchor", lagging_anchor, {2, 3, 1, TOGGLE(FLEET)}},
    {"rebooted-node", rebooted_node, {2, 4, 1, TOGGLE(FLEET)}},
    {"yielding", yielding, {2, 4, 2, TOGGLE(FLEET)}},
    {"closed-outage", closed_outage, {2, 3, 1, TOGGLE(FLEET)}},
    {"waking-isolated", waking_isolated, {2, 3, 1, TOGGLE(FLEET)}},
    {"isolated-twice", isolated_twice, {2, 3, 1, TOGGLE(FLEET)}},
    {"waking-after-move", waking_after_move, {2, 2, 1, TOGGLE(FLEET) | TOGGLE(NAMES)}},
    {"waking-in-change", waking_in_change, {2, 2, 1, TOGGLE(FLEET) | TOGGLE(NAMES)}},
    {"waking-in-probe", waking_in_probe, {2, 2, 1, TOGGLE(FLEET) | TOGGLE(NAMES)}},
    {"distant-newcomer",
     distant_newcomer,
     {2, 4, 1, TOGGLE(FLEET) | TOGGLE(NAMES) | TOGGLE(DISTANCE), RELEASE_NUMBER(1, 5, 22), 50}},
    {"waking-after-reboot", waking_after_reboot, {2, 2, 1, TOGGLE(FLEET)}},
    {"rebooted-node-slow-repairs", rebooted_node_slow_repairs, {2, 4, 1, TOGGLE(FLEET)}},
    {"brief-failure", brief_failure, {2, 3, 1, TOGGLE(FLEET)}},
    {"refused-record",
     refused_record,
     {2, 3, 1, TOGGLE(FLEET) | TOGGLE(FULL_SERVERS) | TOGGLE(NO_EVICTIONS)}},
    {"starting-isolated", starting_isolated, {2, 3, 1, TOGGLE(FLEET)}},
    {0},
};
