/* Scenarios in which a sweep or a quarantine meets a write, or another fault. */
#include "protocol/release.h"
#include "simulator/checks/bounded.h"
#include "simulator/checks/harm.h"
#include "simulator/scenarios/script.h"

#define TELLS_NO_AGE (TOGGLE(NEWEST_RELEASE) | TOGGLE(SERVER_TOKENS))

/* Has a proxy that is cut off open an outage with a journal, and then hear no more of it. */
static void open_and_pause(size_t proxy, const char *servers)
{
    perform(proxy, OPERATION_SET, key_on(servers));
    pause_proxy(proxy, PART_CONTROL);
}

/* A replicated write finds its gate open just before the sweep shuts it, and is a little late. */
static void write_at_gate(void)
{
    struct key *key = key_on("012");
    cut(P1, S0, CUT_WITH_RESETS);
    open_and_pause(P1, "012");
    await_command((struct trap){P0, S2, "incr", "gate", 4});
    begin(P1, OPERATION_SET, key);
    await_command((struct trap){P1, S1, "set", key->name, 38});
    for (size_t reads = 0; reads < 15; reads++, wait_ms(2))
        begin(P0, OPERATION_GETS, key);
    wait_ms(20);
    resume_proxy(P1);
}

/* Hints are lost, and a proxy that has not heard of that appends to the old item. */
static void append_in_quarantine(void)
{
    struct key *key = key_on("01");
    cut(P1, S0, CUT_WITH_RESETS);
    pause_proxy(P2, PART_CONTROL);
    perform(P1, OPERATION_SET, key);
    evict(S1, "index");
    await_command((struct trap){P0, S0, "add", "quarantine"});
    begin(P2, OPERATION_APPEND, key);
    wait_ms(10);
    resume_proxy(P2);
}

/* A write passes a gate that the sweep could not shut, and crosses a copy between other replicas.
 */
static void copy_in_quarantine(void)
{
    struct key *key = key_on("0123");
    cut(P0, S3, CUT_WITH_RESETS);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key_on("0123"));

    await_command((struct trap){P0, S0, "add", "second-sweep"});
    pause_proxy(P1, PART_CONTROL);
    await_command((struct trap){P0, S0, "add", "quarantine"});
    wait_ms(30);
    evict(S2, key->name);
    begin(P0, OPERATION_GETS, key);
    await_command_for(100, (struct trap){P0, S2, "add", key->name, 100});
    begin(P1, OPERATION_DELETE, key);
    wait_ms(120);
    resume_proxy(P1);
}

/* A stand-in's copy loses its hint, and is newer than the gate of the other replica's outage. */
static void young_outage(void)
{
    struct key *key = key_on("012");
    cut(ALL, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key_on("012"));
    wait_ms(1500);
    mend(P0, S0);
    await_command((struct trap){P0, S0, "version", ""});
    wait_ms(30);
    cut(P2, S1, CUT_WITH_RESETS);
    open_and_pause(P2, "102");
    perform(P1, OPERATION_SET, key);
    pause_proxy(P1, PART_CONTROL);
    evict(S2, "index");
    await_command((struct trap){P0, S0, "add", "quarantine"});
    wait_ms(30);
    perform(P0, OPERATION_SET, key);
    cut(ALL, S0, CUT_WITH_RESETS);
    cut(ALL, S1, CUT_WITH_RESETS);
    resume_proxy(P1);
    resume_proxy(P2);
}

/* A write past two servers is journalled again for the first, and that journal is lost. */
static void journalled_again(void)
{
    struct key *key = key_on("012");
    await_round(P0);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key_on("02"));
    await_command((struct trap){P0, S2, "gets", "record"});
    wait_ms(20);
    cut(P1, S1, CUT_WITH_RESETS);
    open_and_pause(P1, "12");
    await_command((struct trap){P0, S0, "cas", "directory"});
    struct operation *set = begin(P1, OPERATION_SET, key);
    await_command((struct trap){P0, S1, "cas", "directory"});
    wait_ms(10);
    resume_proxy(P1);
    finish(set);
    evict(S2, "index");
}

/* One proxy cannot reach a journal, and the proxy that can is slow. */
static void slow_sweep(void)
{
    harm_note_hints_are_safe();
    cut(P0, S1, CUT_WITH_RESETS);
    cut(P1, S0, CUT_WITH_RESETS);
    delay_commands((struct trap){P2, S0, "add", "directory", 450});
    delay_commands((struct trap){P2, S0, "gets", "directory", 450});
    delay_commands((struct trap){P2, S1, "get ", "fleet", 450});
    delay_commands((struct trap){P2, S1, "incr", "gate", 450});
    perform(P1, OPERATION_SET, key_on("01"));
    wait_ms(5000);
}

/* The proxy that has ended a quarantine is killed at once. */
static void death_after_scan(void)
{
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key_on("012"));
    evict(S2, "index");
    await_command((struct trap){P0, S0, "add", "quarantine"});
    wait_ms(300);
    pause_proxy(P0, PART_WORKER);
    await_command((struct trap){P0, S0, "lru_crawler", ""});
    wait_ms(500);
    kill_proxy(P0);
}

/* A server has restarted unused, and another's outage begins before it has a directory. */
static void unused_restart(void)
{
    harm_note_hints_are_safe();
    kill_server(S1);
    perform(P0, OPERATION_SET, key_on("12"));
    wait_ms(2000);
    await_command((struct trap){P1, S2, "mg", "record"});
    cut(P0, S1, CUT_WITH_RESETS);
    cut(P1, S1, CUT_WITH_RESETS);
    start_server(S1);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key_on("02"));
    pause_proxy(P0, PART_CONTROL);
    mend(ALL, S1);
    await_command((struct trap){P1, S1, "cas", "directory"});
    resume_proxy(P0);
    wait_ms(3000);
}

/* The release of a lock times out and is sent again, and its proxy's link returns much later. */
static void repeated_release(void)
{
    struct key *lock = key_at(KEY_LOCK, 0);
    size_t owner = set_next(key_servers(lock), 0);
    wait_ms(4000);
    perform(P0, OPERATION_ADD, lock);
    cut(P0, owner, CUT_BOTH_WAYS);
    perform(P0, OPERATION_DELETE, lock);
    wait_ms(2500);
    perform(P1, OPERATION_ADD, lock);
    mend(P0, owner);
    wait_ms(2000);
    perform(P1, OPERATION_ADD, lock);
}

/* A key is written on its stand-in, then on its owner, and then that fails for all. */
static void first_second(void)
{
    struct key *key = key_on("01");
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key);
    perform(P0, OPERATION_SET, key);
    cut(P0, S0, CUT_WITH_RESETS);
}

/* A server that is being refilled loses hints, so a scan deletes what it has just been given. */
static void scan_in_refill(void)
{
    kill_server(S0);
    start_server(S0);
    await_command((struct trap){ALL, S2, "lru_crawler", ""});
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key_on("012"));
    evict(S2, "index");
    mend(P1, S0);
}

/* One worker has given a server up and written past it, and no other has been told. */
static void untold_workers(void)
{
    struct key *key = key_on("01");
    for (size_t worker = 0; worker < 2 * plan.threads; worker++)
        begin(P0, OPERATION_GET, key);
    wait_ms(20);
    struct operation *set = begin(P0, OPERATION_SET, key);
    await_command((struct trap){P0, S0, "set", key->name, 2000});
    pause_proxy(P0, PART_CONTROL);
    finish(set);
    for (size_t worker = 0; worker < 2 * plan.threads; worker++)
        begin(P0, OPERATION_GET, key);
    wait_ms(20);
    resume_proxy(P0);
}

/* The stand-in is as silent as the owner, and no request but a waiting write would find that out.
 */
static void silent_stand_in(void)
{
    cut(ALL, S0, CUT_WITH_RESETS);
    cut(ALL, S1, CUT_BOTH_WAYS);
    perform(P0, OPERATION_SET, key_on("012"));
}

/* A stand-in has moved a journal's segment to disk, and refuses to append to it. */
static void segment_on_disk(void)
{
    cut(ALL, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key_on("01"));
    move_to_disk(S1, "segment");
    perform(P0, OPERATION_SET, key_on("01"));
}

/* A full stand-in takes other items all through a long outage, in which its journal is not used. */
static void crowded_journal(void)
{
    struct key *elsewhere = key_on("2");
    harm_note_hints_are_safe();
    cut(ALL, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key_on("01"));
    for (size_t seconds = 0; seconds < 40; seconds++, wait_ms(1000)) {
        perform(P0, OPERATION_SET, elsewhere);
        for (size_t size = 1; size < 100; size += 20)
            memcached_crowd(server_process(S1), 12, size);
    }
}

/* A flush removes a journal before any other proxy has heard of its outage, which then goes on. */
static void flushed_journal(void)
{
    struct key *key = key_on("01");
    await_round(P1);
    cut(P0, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key);
    pause_proxy(P0, PART_CONTROL);
    perform(P1, OPERATION_FLUSH, NULL);
    perform(P1, OPERATION_SET, key);
    resume_proxy(P0);
    perform(P0, OPERATION_SET, key_on("01"));
    perform(P0, OPERATION_SET, key);
}

/* The stand-in restarts with the only copy that has the outage, and another proxy is there first.
 */
static void unheard_restart(void)
{
    struct key *key = key_on("01");
    await_command((struct trap){P1, S1, "mg", "record"});
    wait_ms(3);
    cut(P0, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key);
    pause_proxy(P0, PART_CONTROL);
    kill_server(S1);
    start_server(S1);
    await_command((struct trap){P1, S1, "cas", "directory"});
    wait_ms(3);
    resume_proxy(P0);
    wait_ms(2000);
}

/* A stand-in has kept an old copy, and stands in again. */
static void second_outage(void)
{
    strand_copy(key_on("01"));
    cut(ALL, S0, CUT_WITH_RESETS);
}

static void append_in_second_outage(void)
{
    struct key *key = key_on("01");
    strand_copy(key);
    cut(ALL, S0, CUT_WITH_RESETS);
    begin(P0, OPERATION_GET, key_on("01"));
    wait_ms(1500);
    perform(P0, OPERATION_APPEND, key);
}

/* A long-lived write reaches its stand-in after the sweep, and the owner is written and fails. */
static void write_after_sweep(void)
{
    struct key *key = key_on("01");
    cut(ALL, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key_on("01"));
    wait_ms(1500);
    mend(P1, S0);
    await_command((struct trap){P1, S0, "add", "sweep", 5});
    struct operation *set = begin(P0, OPERATION_SET, key);
    await_command((struct trap){P0, S1, "append", "segment", 100});
    finish(set);
    perform(P1, OPERATION_SET, key);
    cut(P1, S0, CUT_WITH_RESETS);
}

/* A journal is listed only after its outage has been swept, and its proxy is slow to hear of that.
 */
static void late_listing(void)
{
    await_round(P0);
    wait_ms(200);
    cut(P1, S0, CUT_WITH_RESETS);
    struct operation *set = begin(P1, OPERATION_SET, key_on("01"));
    await_command((struct trap){P1, S1, "cas", "directory", 400});
    pause_proxy(P1, PART_CONTROL);
    wait_ms(410);
    delay_commands((struct trap){P1, ALL, "", "record", 50});
    resume_proxy(P1);
    finish(set);
    traps_clear();
}

/* The stand-in restarts, and the only proxy that has used its journal is gone. */
static void replaced_directory(void)
{
    cut(ALL, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key_on("01"));
    kill_proxy(P1);
    kill_server(S1);
    start_server(S1);
    wait_ms(2000);
}

/* A stand-in has moved a journal's index to disk, and several writes need a new segment at once. */
static void index_on_disk(void)
{
    harm_note_hints_are_safe();
    cut(ALL, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key_on("01"));
    move_to_disk(S1, "segment");
    move_to_disk(S1, "index");
    for (size_t count = 0; count < 12; count++, thread_sleep(plan.network_delay))
        begin(P0, OPERATION_SET, key_on("01"));
    wait_ms(100);
    mend(ALL, S0);
    bounded_check_segments();
}

/* Returns an old item's key just before the scan of a server that can only walk its LRU lists. */
static struct key *await_scan(void)
{
    struct key *key = key_on("01");
    perform(P0, OPERATION_GET, key);
    cut(ALL, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key);
    evict(S1, "index");
    wait_ms(3000);
    mend(ALL, S0);
    await_command((struct trap){ALL, S0, "lru_crawler", "", 400});
    wait_ms(380);
    return key;
}

/* The item is read once, by a proxy that then stands still. */
static void read_before_scan(void)
{
    struct key *key = await_scan();
    begin(P1, OPERATION_GET, key);
    if (await_command_for(10, (struct trap){P1, S0, "gets", key->name}))
        pause_proxy(P1, PART_WORKER);
    wait_ms(5000);
}

/* The second walk is so late that the item has cooled, and a read hides it again. */
static void read_throughout_scan(void)
{
    struct key *key = await_scan();
    begin(P0, OPERATION_GET, key);
    await_command((struct trap){ALL, S0, "lru_crawler", "", 2400});
    wait_ms(2380);
    begin(P0, OPERATION_GET, key);
    wait_ms(5000);
}

/* A hot key misses on a stand-in that needs no vetting, just before its server returns. */
static void hot_miss(void)
{
    struct key *key = key_at(KEY_CONSTANT, 0);
    size_t owner = set_next(key_servers(key), 0);
    cut(P0, owner, CUT_WITH_RESETS);
    poll_key(P0, key, 3000);
    mend(P0, owner);
    for (size_t count = 0; count < 8; count++) {
        begin(P0, OPERATION_GETS, key_on((char[]){(char)('0' + owner), '\0'}));
        poll_key(P0, key, 400);
    }
}

/* Stand-ins come to be doubted while a command runs on two servers that are not concerned. */
static void bystander_of_doubt(void)
{
    struct key *key = key_on("23");
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, key_on("012"));
    evict(S2, "index");
    await_command((struct trap){P0, S0, "add", "quarantine", 20});
    struct operation *append = begin(P0, OPERATION_APPEND, key);
    await_command((struct trap){P0, S2, "append", key->name, 0, 100});
    finish(append);
}

/* More keys are written in an outage than max_hints allows. */
static void abandoned_journal(void)
{
    cut(ALL, S0, CUT_WITH_RESETS);
    for (size_t count = 0; count < 8; count++)
        perform(P0, OPERATION_SET, key_on("01"));
    mend(ALL, S0);
    bounded_check_segments();
}

const struct scenario sweep_scenarios[] = {
    {"write-at-gate", write_at_gate, {2, 3, 2, TOGGLE(FLEET)}},
    {"append-in-quarantine", append_in_quarantine, {3, 3, 1, TOGGLE(FLEET)}},
    {"copy-in-quarantine", copy_in_quarantine, {2, 4, 3, TOGGLE(FLEET)}},
    {"young-outage", young_outage, {3, 3, 2, TOGGLE(FLEET)}},
    {"journalled-again", journalled_again, {2, 3, 1, TOGGLE(FLEET)}},
    {"slow-sweep", slow_sweep, {3, 3, 1, TOGGLE(FLEET)}},
    {"death-after-scan", death_after_scan, {2, 3, 2, TOGGLE(FLEET)}},
    {"unused-restart", unused_restart, {2, 3, 1, TOGGLE(FLEET)}},
    {"repeated-release", repeated_release, {2, 3, 1, TOGGLE(FLEET)}},
    {"first-second", first_second, {2, 3, 1, TOGGLE(FLEET)}},
    {"scan-in-refill", scan_in_refill, {2, 3, 2, TOGGLE(FLEET) | TOGGLE(SLOW_MIGRATION)}},
    {"untold-workers", untold_workers, {1, 3, 1, TOGGLE(THREADS)}},
    {"silent-stand-in", silent_stand_in, {2, 3, 1, TOGGLE(FLEET)}},
    {"segment-on-disk", segment_on_disk, {2, 3, 1, TOGGLE(FLEET) | TOGGLE(EXTSTORE)}},
    {"crowded-journal", crowded_journal, {2, 3, 1, TOGGLE(FLEET) | TOGGLE(FULL_SERVERS)}},
    {"flushed-journal", flushed_journal, {2, 3, 1, TOGGLE(FLEET)}},
    {"unheard-restart", unheard_restart, {2, 2, 1, TOGGLE(FLEET)}},
    {"second-outage", second_outage, {2, 3, 1, TOGGLE(FLEET)}},
    {"ageless-second-outage", second_outage, {2, 3, 1, TOGGLE(FLEET) | TELLS_NO_AGE}},
    {"write-after-sweep", write_after_sweep, {2, 3, 1, TOGGLE(FLEET) | TELLS_NO_AGE}},
    {"late-listing", late_listing, {2, 3, 1, TOGGLE(FLEET)}},
    {"replaced-directory", replaced_directory, {2, 3, 1, TOGGLE(FLEET)}},
    {"index-on-disk", index_on_disk, {2, 3, 1, TOGGLE(FLEET) | TOGGLE(EXTSTORE)}},
    {"append-in-second-outage", append_in_second_outage, {2, 3, 1, TOGGLE(FLEET)}},
    {"read-before-scan", read_before_scan, {2, 3, 1, TOGGLE(FLEET), RELEASE_NUMBER(1, 5, 22)}},
    {"read-throughout-scan",
     read_throughout_scan,
     {2, 3, 1, TOGGLE(FLEET), RELEASE_NUMBER(1, 5, 22)}},
    {"hot-miss", hot_miss, {1, 3, 1, TOGGLE(HOT_CACHE) | TELLS_NO_AGE}},
    {"bystander-of-doubt", bystander_of_doubt, {2, 4, 2, TOGGLE(FLEET) | TELLS_NO_AGE}},
    {"abandoned-journal", abandoned_journal, {2, 3, 1, TOGGLE(FLEET) | TOGGLE(FEW_HINTS)}},
    {0},
};
