/* Scenarios in which a change of the ring meets a write, or another fault. */
#include <stdio.h>

#include "protocol/fleet_items.h"
#include "simulator/checks/verdict.h"
#include "simulator/scenarios/script.h"
#include "simulator/world/record.h"

#define LONGEST_CHANGE_MS 20000

/* The new ring must have s3. The switch follows 2 s later, in the next round of some proxy. */
static void await_announcement(void)
{
    await_command((struct trap){ALL, S3, "add", "mark"});
}

static void await_switch(void)
{
    for (size_t waited = 0; !record_has_former_ring(set_of(S2)); waited++, wait_ms(1)) {
        if (waited == LONGEST_CHANGE_MS) {
            verdict_fail(CHECK_SCRIPT, NULL, "the fleet has not switched rings");
            return;
        }
    }
}

/* Returns once the fleet has switched to the ring, with that proxy's control thread paused. */
static void switch_unheard_by(size_t proxy, const struct ring *ring)
{
    roll_out(ring);
    await_announcement();
    wait_ms(1950);
    pause_proxy(proxy, PART_CONTROL);
    await_switch();
}

/* A worker has routed a write, and is paused for the whole of a change. */
static void held_write(void)
{
    const struct ring *ring = ring_of("0123");
    struct key *key = key_moving("0", ring, "3");
    reset_connections(P0, S0);
    wait_ms(10);
    begin(P0, OPERATION_SET, key);
    await_command((struct trap){P0, S0, "version", "", 5});
    pause_proxy(P0, PART_WORKER);
    roll_out(ring);
    wait_ms(20000);
    resume_proxy(P0);
    wait_ms(100);
}

/* A write that was routed before the switch is journalled after it, and that journal is lost. */
static void outage_after_switch(void)
{
    const struct ring *ring = ring_of("0123");
    struct key *key = key_moving("01", ring, "03"), *first = key_moving("01", ring, "03");
    roll_out(ring);
    await_announcement();
    wait_ms(1600);
    cut(P1, S0, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, first);
    pause_proxy(P1, PART_CONTROL);
    await_command((struct trap){P0, S0, "cas", "directory"});
    struct operation *set = begin(P1, OPERATION_SET, key);
    await_switch();
    resume_proxy(P1);
    finish(set);
    evict(S1, "index");
}

/* A stand-in has kept an old copy, and becomes the owner. */
static void remove_owner(void)
{
    struct key *key = key_on("01");
    strand_copy(key);
    kill_server(S0);
    roll_out(ring_of("12"));
}

static void read_after_gain(void)
{
    remove_owner();
    await_switch();
}

static void read_after_migration(void)
{
    remove_owner();
    wait_ms(45000);
}

/* Without a fleet, a ring returns while the deletion of its earlier mark is on its way. */
static void returning_ring(void)
{
    const struct ring *ring = ring_of("0123"), *larger = ring_of("01234");
    roll_out(ring);
    wait_ms(12000);
    roll_out(larger);
    struct key *key = key_moving("4", ring, "3");
    await_command((struct trap){P0, S3, "delete", "mark", 400});
    roll_out(ring);
    wait_ms(10);
    perform(P0, OPERATION_TOUCH, key);
    wait_ms(5000);
}

/* A slow write begins just before the switch, and outlasts the lease that follows it. */
static void overtaken_write(void)
{
    const struct ring *ring = ring_of("0123");
    struct key *key = key_moving("01", ring, "01");
    delay_commands((struct trap){P0, S0, "touch", key->name, 450});
    delay_commands((struct trap){P0, S0, "me", key->name, 450});
    delay_commands((struct trap){P0, S1, "set", key->name, 450});
    roll_out(ring);
    await_announcement();
    wait_ms(1950);
    perform(P0, OPERATION_TOUCH, key);
}

/* Without a fleet, two changes end together while a write that goes by both is in flight. */
static void write_at_the_end(void)
{
    const struct ring *ring = ring_of("0123"), *larger = ring_of("01234");
    struct key *key = key_moving("0", larger, "3");
    roll_out(ring);
    perform(P0, OPERATION_TOUCH, key);
    roll_out(larger);
    for (size_t count = 0; count < 20; count++) {
        struct operation *touch = begin(P0, OPERATION_TOUCH, key);
        await_command_for(20, (struct trap){P0, S3, "ms", KEY_LOCK_FLAGS, 300});
        finish(touch);
    }
}

/* A copy is late, and its original is evicted, so that the migration's dumps show nothing of it. */
static void copy_after_dump(void)
{
    const struct ring *ring = ring_of("0123");
    struct key *key = key_moving("0", ring, "3");
    roll_out(ring);
    await_switch();
    wait_ms(2600);
    pause_proxy(P0, PART_CONTROL);
    wait_ms(300);
    begin(P0, OPERATION_TOUCH, key);
    await_command_for(20, (struct trap){P0, S3, "add", key->name, 950});
    evict(S0, key->name);
    wait_ms(900);
    begin(P1, OPERATION_DELETE, key);
    wait_ms(60);
    resume_proxy(P0);
}

/* A migration has left an item behind, and a proxy that has not heard of its end reads the key. */
static void read_at_the_end(void)
{
    const struct ring *ring = ring_of("0123");
    struct key *key = key_moving("0", ring, "3");
    roll_out(ring);
    await_switch();
    wait_ms(17500);
    for (; record_has_former_ring(set_of(S2)); wait_ms(400)) {
        resume_proxy(P0);
        wait_ms(5);
        pause_proxy(P0, PART_CONTROL);
    }
    wait_ms(280);
    perform(P1, OPERATION_DELETE, key);
    poll_key(P0, key, 100);
    resume_proxy(P0);
}

/* A proxy that has not heard of the switch writes a key on its former owner. */
static void write_after_switch(void)
{
    const struct ring *ring = ring_of("0123");
    struct key *key = key_moving("0", ring, "3");
    switch_unheard_by(P0, ring);
    wait_ms(200);
    begin(P0, OPERATION_SET, key);
    wait_ms(20);
    resume_proxy(P0);
    wait_ms(12000);
}

/* A proxy cannot reach a key's future owner, and copies its item as one that has switched deletes
 * it. */
static void copy_across_switch(void)
{
    const struct ring *ring = ring_of("0123");
    struct key *key = key_moving("02", ring, "30"), *first = key_moving("02", ring, "30");
    roll_out(ring);
    await_announcement();
    wait_ms(1900);
    cut(P1, S3, CUT_WITH_RESETS);
    perform(P1, OPERATION_SET, first);
    pause_proxy(P1, PART_CONTROL);
    await_switch();
    wait_ms(20);
    evict(S0, key->name);

    begin(P1, OPERATION_GETS, key);
    await_command_for(20, (struct trap){P1, S0, "add", key->name, 100});
    begin(P0, OPERATION_DELETE, key);
    wait_ms(150);
    resume_proxy(P1);
}

/* The same, if it is the proxy that has switched which cannot reach the new owner. */
static void delete_past_new_owner(void)
{
    const struct ring *ring = ring_of("123");
    struct key *key = key_moving("02", ring, "32");
    switch_unheard_by(P1, ring);
    wait_ms(20);
    begin(P1, OPERATION_TOUCH, key);
    await_command((struct trap){P1, S2, "set", key->name, 100});
    cut(P0, S3, CUT_WITH_RESETS);
    begin(P0, OPERATION_DELETE, key);
    wait_ms(150);
    resume_proxy(P1);
}

/* Without a fleet, the ring changes while one server keeps a request waiting. */
static void change_behind_request(void)
{
    const struct ring *ring = ring_of("0123");
    struct key *slow = key_moving("1", ring, "1"), *key = key_moving("0", ring, "3");
    /* The check excuses any wait for a lock while a proxy has lately started. */
    wait_ms(7000);
    begin(P0, OPERATION_GET, slow);
    await_command((struct trap){P0, S1, "get", slow->name, 0, 950});
    roll_out(ring);
    wait_ms(10);
    perform(P0, OPERATION_SET, key);
}

/* Two servers' repairs are cut short and resumed, and one of a key's stand-ins is forgotten. */
static void resumed_hand_backs(void)
{
    struct key *key = key_on("0123");
    cut(P0, S0, CUT_WITH_RESETS);
    cut(P0, S1, CUT_WITH_RESETS);
    for (size_t count = 0; count < 30; count++)
        perform(P0, OPERATION_SET, key_on("02"));
    perform(P0, OPERATION_SET, key);
    mend(P0, S0);
    await_command((struct trap){P0, S0, "delete", key->name, 0, 5});
    cut(P0, S0, CUT_WITH_RESETS);
    reset_connections(P0, S0);
    mend(P0, S1);
    await_command((struct trap){P0, S1, "delete", key->name, 0, 450});
    mend(P0, S0);
    await_command((struct trap){P0, S0, "delete", key->name});
    wait_ms(20);
    reset_connections(P0, S1);
    await_command((struct trap){P0, S1, "delete", key->name});
    wait_ms(20);
    perform(P0, OPERATION_DELETE, key);
    cut(P0, S0, CUT_WITH_RESETS);
    reset_connections(P0, S0);
    poll_key(P0, key, 200);
}

/* Proxies are short-lived, and one of the servers without key dumps keeps evicting its wait. */
static void evicted_window(void)
{
    roll_out(ring_of("012"));
    for (size_t seconds = 0; seconds < 60; seconds += 2, wait_ms(2000)) {
        if (!server_lists_keys(S1))
            evict(S0, "blocked");
        kill_proxy(seconds / 2 % 2);
        proxy_start(seconds / 2 % 2);
    }
    if (record_has_former_ring(rings_wanted()->members))
        verdict_fail(CHECK_PROGRESS, NULL, "the migration has not ended");
}

/* Evicts the oldest item of another application. */
static void evict_other_item(size_t server)
{
    static size_t next;
    char name[32];
    do
        snprintf(name, sizeof name, "other:%zu", next++);
    while (!server_has_item(server, slice_of(name)) && next < 100000);
    memcached_evict(server_process(server), slice_of(name));
}

/* A server that joins is full under -M, and has room for one more key twice a second. */
static void trickle(void)
{
    roll_out(ring_of("012"));
    await_command_for(LONGEST_CHANGE_MS, (struct trap){ALL, S0, "lru_crawler", "", 50});
    memcached_crowd(server_process(S2), 5000, 1);
    for (size_t count = 0; count < 120; count++, wait_ms(500))
        evict_other_item(S2);
    if (record_has_former_ring(rings_wanted()->members))
        verdict_fail(CHECK_PROGRESS, NULL, "the migration has not ended");
}

/* A write's mark is late for its outage, and that stand-in is later left with an old item. */
static void late_outage_mark(void)
{
    struct ring model = *rings_wanted();
    model.placement = strcmp(model.placement, "ketama") == 0 ? "rendezvous" : "ketama";
    const struct ring *ring = rings_add(model);
    keys_follow_rings();
    struct key *key = key_moving("1", ring, "01"), *read = key_on("01");
    cut(P0, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key_on("01"));
    begin(P0, OPERATION_GET, read);
    await_command((struct trap){P0, S1, "get ", read->name, 450});
    begin(P0, OPERATION_APPEND, key_on("01"));
    mend(P0, S0);
    wait_ms(1000);
    perform(P0, OPERATION_SET, key);
    roll_out(ring);
    wait_ms(40000);
    perform(P0, OPERATION_SET, key);
    cut(P0, S0, CUT_WITH_RESETS);
}

static void count_mark(void *count, struct slice key, struct slice value, int64_t seconds)
{
    *(size_t *)count += slice_starts_with(key, SLICE(FLEET_KEY_PREFIX "mark:"));
}

/* A write adds its outage's mark just after a hand-back has ended. */
static void late_hand_back_mark(void)
{
    struct key *key = key_on("01");
    cut(P0, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key_on("01"));
    mend(P0, S0);
    await_command((struct trap){P0, S1, "lru_crawler", ""});
    await_command((struct trap){P0, S1, "lru_crawler", "", 100});
    begin(P0, OPERATION_APPEND, key);
    await_command((struct trap){P0, S1, "add", "mark", 400});
    wait_ms(5000);
    size_t marks = 0;
    memcached_each(server_process(S1), count_mark, &marks);
    if (marks > 0)
        verdict_fail(CHECK_FRESH, NULL,
                     "a mark is left that would pass old items in a later outage");
}

/* Steady writes add their marks on a slow stand-in while a server is held for its hand-back. */
static void marks_in_hold(void)
{
    cut(P0, S0, CUT_WITH_RESETS);
    perform(P0, OPERATION_SET, key_on("01"));
    delay_commands((struct trap){P0, S1, "add", "mark", 0, 100});
    mend(P0, S0);
    await_command((struct trap){P0, S0, "delete", "", 0, 100});
    struct operation *first = begin(P0, OPERATION_APPEND, key_on("01"));
    for (size_t count = 0; count < 20; count++, wait_ms(40))
        begin(P0, OPERATION_APPEND, key_on("01"));
    if (!server_has_item(S0, slice_of(first->key->name)) ||
        first->end > first->start + 300 * MILLISECOND)
        verdict_fail(CHECK_PROGRESS, NULL, "steady writes have kept a server from returning");
}

const struct scenario ring_scenarios[] = {
    {"read-after-gain", read_after_gain, {2, 3, 1, TOGGLE(FLEET)}},
    {"stand-in-gains", read_after_migration, {2, 3, 1, TOGGLE(FLEET)}},
    {"unlisted-stand-in-gains", read_after_migration, {2, 3, 1, TOGGLE(FLEET) | TOGGLE(NO_DUMPS)}},
    {"returning-ring", returning_ring, {1, 3, 1, TOGGLE(SLOW_MIGRATION)}},
    {"held-write", held_write, {2, 3, 1, TOGGLE(FLEET)}},
    {"outage-after-switch", outage_after_switch, {2, 3, 1, TOGGLE(FLEET)}},
    {"overtaken-write", overtaken_write, {2, 3, 2, TOGGLE(FLEET)}},
    {"write-at-the-end", write_at_the_end, {1, 3, 1}},
    {"copy-after-dump", copy_after_dump, {2, 3, 1, TOGGLE(FLEET) | TOGGLE(LONG_TIMEOUT)}},
    {"read-at-the-end", read_at_the_end, {2, 3, 1, TOGGLE(FLEET) | TOGGLE(NO_DUMPS)}},
    {"write-after-switch", write_after_switch, {2, 3, 1, TOGGLE(FLEET)}},
    {"copy-across-switch", copy_across_switch, {2, 3, 2, TOGGLE(FLEET)}},
    {"delete-past-new-owner", delete_past_new_owner, {2, 3, 2, TOGGLE(FLEET)}},
    {"change-behind-request", change_behind_request, {1, 3, 1, TOGGLE(LONG_TIMEOUT)}},
    {"resumed-hand-backs",
     resumed_hand_backs,
     {1, 4, 2, TOGGLE(HAND_BACK) | TOGGLE(SLOW_MIGRATION)}},
    {"evicted-window", evicted_window, {2, 2, 1, TOGGLE(FLEET) | TOGGLE(NO_DUMPS)}},
    {"trickle", trickle, {2, 2, 1, TOGGLE(FLEET) | TOGGLE(FULL_SERVERS) | TOGGLE(NO_EVICTIONS)}},
    {"late-outage-mark", late_outage_mark, {1, 3, 1, TOGGLE(NO_DUMPS)}},
    {"late-hand-back-mark", late_hand_back_mark, {1, 3, 1, TOGGLE(HAND_BACK)}},
    {"marks-in-hold", marks_in_hold, {1, 3, 1, TOGGLE(HAND_BACK)}},
    {0},
};
