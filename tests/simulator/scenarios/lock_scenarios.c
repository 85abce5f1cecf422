/* Scenarios in which two writers of a key could each believe that they have it to themselves. */
#include "simulator/scenarios/script.h"

/* A proxy times out while it asks for a lock that another holds, and so has a hint for that. */
static void foreign_lock(void)
{
    struct key *key = key_on("012");
    begin_late_repair(P1, key, 3000);
    pause_proxy(P1, PART_WHOLE);
    begin(P0, OPERATION_GETS, key);
    await_command((struct trap){P0, S0, "ms", KEY_LOCK_FLAGS, 0, 1500});
    wait_ms(2800);
    begin(P2, OPERATION_DELETE, key);
    wait_ms(300);
}

/* One worker's copy is late for the secondary when the primary dies, and another deletes the key.
 */
static void failed_primary(void)
{
    struct key *key = key_on("012");
    begin(P0, OPERATION_TOUCH, key);
    await_command((struct trap){P0, S1, "set", key->name, 200, 200});
    kill_server(S0);
    for (size_t worker = 0; worker < plan.threads; worker++)
        begin(P0, OPERATION_DELETE, key);
    poll_key(P0, key, 500);
}

/* A full primary refuses a delete its lock. Room appears, and a rival comes and goes unseen. */
static void unlocked_delete(void)
{
    struct key *key = key_on("01");
    for (size_t size = 1; size < 100; size += 4)
        memcached_crowd(server_process(S0), 5000, size);
    struct operation *delete = begin(P0, OPERATION_DELETE, key);
    await_command((struct trap){P0, S0, "delete", key->name, 0, 200});
    evict(S0, "other:");
    wait_ms(10);
    perform(P1, OPERATION_TOUCH, key);
    finish(delete);
}

const struct scenario lock_scenarios[] = {
    {"foreign-lock", foreign_lock, {3, 3, 2, TOGGLE(FLEET)}},
    {"failed-primary", failed_primary, {1, 3, 2, TOGGLE(THREADS)}},
    {"unlocked-delete",
     unlocked_delete,
     {2, 3, 2, TOGGLE(FLEET) | TOGGLE(FULL_SERVERS) | TOGGLE(NO_EVICTIONS)}},
    {0},
};
