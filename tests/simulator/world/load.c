#include "simulator/world/load.h"

#include <stdlib.h>

#include "simulator/checks/fresh.h"
#include "simulator/checks/outages.h"
#include "simulator/world/clients.h"
#include "simulator/world/proxies.h"

#define LONGEST_PIPELINE 24
#define LARGEST_PADDING 40000
#define SURGE_TIME (350 * MILLISECOND)
/* This outlasts a step of a ring change. */
#define LONG_SURGE_TIME (4 * SECOND)
#define SURGE_SPACING (20 * MILLISECOND)
#define INSPECTION_PERIOD (700 * MILLISECOND)
#define LONGEST_THOUGHT (150 * MILLISECOND)
#define POLLING_READS 24
#define HOT_KEYS 3
#define BURSTS_FOR_A_HOT_KEY 8
#define BURSTS_FOR_A_FLUSH 100

struct burst {
    struct chance chance;
    struct key *key; /* A register, unless the burst is one of a lock. */
    uint64_t delay;
};

static struct chance chance;
static bool is_running;
static uint64_t surges_until;

typedef void burst_kind(struct burst *burst);

static void add_burst(burst_kind *run, struct key *key, uint64_t longest_delay);
static void add_race(struct key *key, uint64_t span);

/* Choosing operations */

static struct key *any_key(struct burst *burst, enum key_kind kind)
{
    return key_at(kind, chance_below(&burst->chance, keys_count(kind)));
}

static struct operation *any_read(struct burst *burst, struct key *key)
{
    return operation_create(CHANCE_OF(&burst->chance, enum operation_kind, OPERATION_GET,
                                      OPERATION_GET, OPERATION_GET, OPERATION_GETS,
                                      OPERATION_META_GET),
                            key);
}

static struct operation *any_write(struct burst *burst, struct key *key)
{
    struct operation *write = operation_create(
        CHANCE_OF(&burst->chance, enum operation_kind, OPERATION_SET, OPERATION_SET, OPERATION_SET,
                  OPERATION_SET, OPERATION_SET, OPERATION_META_SET, OPERATION_DELETE,
                  OPERATION_DELETE, OPERATION_DELETE, OPERATION_ADD, OPERATION_REPLACE,
                  OPERATION_APPEND, OPERATION_APPEND, OPERATION_TOUCH, OPERATION_GAT),
        key);
    if (write->kind == OPERATION_SET && plan_has(TOGGLE(LARGE_VALUES)))
        write->padding = chance_magnitude(&burst->chance, 1, LARGEST_PADDING);
    return write;
}

static struct operation *any_operation(struct burst *burst, struct key *key)
{
    return chance_one_in(&burst->chance, 2) ? any_read(burst, key) : any_write(burst, key);
}

/* Returns the operation, with its result. */
static struct operation *perform(struct burst *burst, struct operation *operation)
{
    clients_perform(chance_below(&burst->chance, plan.proxies), &operation, 1, 0);
    return operation;
}

/* Kinds of burst */

static void take_turns(struct burst *burst)
{
    for (size_t steps = chance_between(&burst->chance, 1, 4); steps > 0; steps--)
        perform(burst, any_operation(burst, burst->key));
}

static void read_once(struct burst *burst)
{
    perform(burst, any_read(burst, burst->key));
}

static void delete_once(struct burst *burst)
{
    perform(burst, operation_create(OPERATION_DELETE, burst->key));
}

static void overwrite(struct burst *burst)
{
    perform(burst, operation_create(OPERATION_SET, burst->key));
    if (chance_one_in(&burst->chance, 2))
        thread_sleep(chance_below(&burst->chance, LONGEST_THOUGHT));
    perform(burst, any_write(burst, burst->key));
    if (chance_one_in(&burst->chance, 2))
        perform(burst, any_read(burst, burst->key));
}

static void race(struct burst *burst)
{
    add_race(burst->key, 10 * plan.network_delay);
}

static void send_pipeline(struct burst *burst)
{
    struct operation *operations[LONGEST_PIPELINE];
    struct key *keys[] = {burst->key, burst->key, any_key(burst, KEY_REGISTER)};
    size_t count = chance_magnitude(&burst->chance, 2, LONGEST_PIPELINE);
    ARRAY_EACH (operation, operations, count)
        *operation = any_operation(burst, keys[chance_below(&burst->chance, COUNT_OF(keys))]);
    clients_perform(chance_below(&burst->chance, plan.proxies), operations, count, 0);
}

/* The client does not wait for its replies, so its next command may meet another route. */
static void trickle(struct burst *burst)
{
    struct operation *operations[] = {operation_create(OPERATION_SET, burst->key), NULL, NULL};
    operations[1] = any_operation(burst, burst->key);
    operations[2] = any_read(burst, burst->key);
    uint64_t gap = chance_magnitude(&burst->chance, plan.network_delay / 4, plan.timeout);
    clients_perform(chance_below(&burst->chance, plan.proxies), operations, COUNT_OF(operations),
                    gap);
}

static void compare_and_swap(struct burst *burst)
{
    const struct operation *read = perform(burst, operation_create(OPERATION_GETS, burst->key));
    if (read->result != RESULT_DONE)
        return;
    struct operation *write = operation_create(OPERATION_CAS, burst->key);
    write->number = read->number;
    perform(burst, write);
}

static void read_many(struct burst *burst)
{
    struct operation *operations[LONGEST_PIPELINE];
    enum key_kind kind = chance_one_in(&burst->chance, 3) ? KEY_REGISTER : KEY_CONSTANT;
    size_t count = chance_magnitude(&burst->chance, 1, LONGEST_PIPELINE / 2);
    ARRAY_EACH (operation, operations, count)
        *operation = operation_create(OPERATION_GET, any_key(burst, kind));
    clients_perform(chance_below(&burst->chance, plan.proxies), operations, count, 0);
}

/* As a session handler does, it sends the command on the lock and that on the data together. */
static void use_session(struct burst *burst)
{
    struct key *lock = burst->key, *session = key_at(KEY_SESSION, lock->number);
    struct operation *operations[] = {operation_create(OPERATION_ADD, lock), NULL};
    operations[1] = operation_create(OPERATION_GET, session);
    clients_perform(chance_below(&burst->chance, plan.proxies), operations, 2, 0);
    if (operations[0]->result != RESULT_DONE)
        return;
    thread_sleep(chance_magnitude(&burst->chance, MILLISECOND, 3 * SECOND));
    if (chance_one_in(&burst->chance, 2))
        add_burst(use_session, lock, 4 * plan.network_delay);
    operations[0] = operation_create(OPERATION_SET, session);
    operations[1] = operation_create(OPERATION_DELETE, lock);
    clients_perform(chance_below(&burst->chance, plan.proxies), operations, 2, 0);
}

static void use_lock(struct burst *burst)
{
    burst->key = any_key(burst, KEY_LOCK);
    use_session(burst);
}

static void count(struct burst *burst)
{
    struct key *key = any_key(burst, KEY_COUNTER);
    if (perform(burst, operation_create(OPERATION_INCR, key))->result == RESULT_MISS)
        perform(burst, operation_create(OPERATION_ADD, key));
}

static void flush_in_a_race(struct burst *burst)
{
    add_race(burst->key, 4 * plan.network_delay);
    thread_sleep(chance_below(&burst->chance, 10 * plan.network_delay));
    perform(burst, operation_create(OPERATION_FLUSH, NULL));
}

/* Running bursts */

struct start {
    struct burst burst;
    burst_kind *run;
};

static void run_burst(void *context)
{
    struct start *start = context;
    thread_sleep(start->burst.delay);
    if (is_running)
        start->run(&start->burst);
    free(start);
}

static void start_burst(burst_kind *run, struct key *key, uint64_t delay)
{
    struct start *start = allocate(1, sizeof *start);
    *start = (struct start){{{chance_bits(&chance)}, key, delay}, run};
    thread_start(NULL, run_burst, start);
}

static void add_burst(burst_kind *run, struct key *key, uint64_t longest_delay)
{
    start_burst(run, key, chance_below(&chance, longest_delay));
}

static void add_race(struct key *key, uint64_t span)
{
    for (size_t bursts = chance_magnitude(&chance, 1, 4); bursts > 0; bursts--) {
        burst_kind *kind = CHANCE_OF(&chance, burst_kind *, take_turns, read_once, delete_once);
        add_burst(kind, key, span);
    }
}

/* A write that comes too early waits for the late command's lock, and then hides what that did. */
void load_race(struct key *key, uint64_t delay, uint64_t pause)
{
    uint64_t span = MAX(delay, 10 * plan.network_delay) + MIN(pause, SECOND);
    size_t kind = chance_below(&chance, 3);
    if (kind == 0)
        add_race(key, chance_one_in(&chance, 2) ? span : delay / 2);
    else if (kind == 1)
        start_burst(delete_once, key, chance_between(&chance, delay * 3 / 4, delay));
    for (size_t reads = kind == 2 ? POLLING_READS : 0; reads > 0; reads--)
        add_burst(read_once, key, span);
}

void load_overwrite_keys_of(size_t server, size_t proxy, uint64_t span)
{
    KEYS_EACH (key, KEY_REGISTER) {
        size_t list[2], count = ring_list(rings_wanted(), slice_of(key->name), list, 2);
        if (is_running && count == 2 && list[0] == server && !outages_can_reach(proxy, list[1]))
            add_burst(overwrite, key, span);
    }
}

/* Half of the keys are not written while a server has an old value, which a write could hide. */
static bool is_left_alone(struct key *key)
{
    return key->number % 2 == 1 && set_count(fresh_old_copies(key)) > 0;
}

/* But for a few hot ones, keys are taken in turn, so that each rests for as long as it can. */
static struct key *next_register(void)
{
    static size_t next;
    if (chance_one_in(&chance, BURSTS_FOR_A_HOT_KEY))
        return key_at(KEY_REGISTER, chance_below(&chance, HOT_KEYS));
    next += is_left_alone(key_at(KEY_REGISTER, next % plan.registers));
    return key_at(KEY_REGISTER, next++ % plan.registers);
}

bool load_is_at_risk(struct key *key)
{
    struct server_set servers = key_servers(key);
    return set_count(servers) > rings_wanted()->replicas || outages_since(servers, time_now());
}

static void surge(void *unused)
{
    for (; time_now() < surges_until; thread_sleep(SURGE_SPACING)) {
        struct key *key = next_register();
        for (size_t tried = 0; tried < 2 * plan.listed_servers && !load_is_at_risk(key); tried++)
            key = next_register();
        burst_kind *kind = CHANCE_OF(&chance, burst_kind *, overwrite, overwrite, overwrite,
                                     take_turns, race, trickle);
        add_burst(kind, key, SURGE_SPACING);
    }
    surges_until = 0;
}

void load_surge(void)
{
    if (is_running && surges_until == 0)
        thread_start(NULL, surge, NULL);
    bool is_long = rings_in_play(1) != NULL && chance_one_in(&chance, 4);
    if (is_running)
        surges_until = MAX(surges_until, time_now() + (is_long ? LONG_SURGE_TIME : SURGE_TIME));
}

static void add_bursts(void *unused)
{
    while (is_running) {
        burst_kind *kind = CHANCE_OF(&chance, burst_kind *, take_turns, take_turns, take_turns,
                                     overwrite, race, send_pipeline, trickle, compare_and_swap,
                                     read_many, read_many, read_many, use_lock, count);
        if (plan_has(TOGGLE(CLIENT_FLUSHES)) && chance_one_in(&chance, BURSTS_FOR_A_FLUSH))
            kind = flush_in_a_race;
        add_burst(kind, next_register(), 0);
        thread_sleep(chance_below(&chance, 2 * SECOND / plan.bursts_a_second));
    }
}

/* Looking for old values */

/* Only a read can break the promise. Knowing what the servers hold just says which is worth it. */
static bool is_worth_reading(struct key *key)
{
    struct server_set old = fresh_old_copies(key);
    if (set_count(old) == 0)
        return false;
    old = set_minus(old, outages_faulty(SEVERITY_TOTAL));
    return set_count(outages_since(key_servers(key), time_now())
                         ? old
                         : set_common(old, key_servers(key))) > 0;
}

static void read_everywhere(struct burst *burst)
{
    size_t first = chance_below(&burst->chance, plan.proxies);
    for (size_t index = 0; index < MAX(plan.proxies, 2) && is_worth_reading(burst->key); index++) {
        struct operation *read = operation_create(OPERATION_GET, burst->key);
        clients_perform((first + index) % plan.proxies, &read, 1, 0);
    }
}

void load_follow_up(struct key *key)
{
    if (is_running && !plan.is_large)
        start_burst(read_everywhere, key, FRESH_LONGEST_LAG + MILLISECOND);
}

void load_read_old_values(void)
{
    KEYS_EACH (key, KEY_REGISTER) {
        if (is_worth_reading(key))
            add_burst(read_everywhere, key, 0);
    }
}

static void inspect(void *unused)
{
    for (; is_running; thread_sleep(INSPECTION_PERIOD))
        load_read_old_values();
}

void load_start(void)
{
    is_running = true;
    thread_start(NULL, add_bursts, NULL);
    if (!plan.is_large)
        thread_start(NULL, inspect, NULL);
}

void load_stop(void)
{
    is_running = false;
}

void load_fill(void)
{
    chance = *CHANCE("bursts");
    for (enum key_kind kind = KEY_REGISTER; kind <= KEY_CONSTANT; kind++) {
        struct operation *operations[LONGEST_PIPELINE];
        size_t filled = 0;
        KEYS_EACH (key, kind) {
            operations[filled++] = operation_create(OPERATION_SET, key);
            if (filled == LONGEST_PIPELINE || key->number + 1 == keys_count(kind)) {
                clients_perform(0, operations, filled, 0);
                filled = 0;
            }
        }
    }
}
