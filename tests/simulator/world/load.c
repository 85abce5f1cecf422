#include "simulator/world/load.h"

#include <stdlib.h>

#include "simulator/checks/fresh.h"
#include "simulator/world/clients.h"
#include "simulator/world/proxies.h"

#define LONGEST_PIPELINE 24
#define LARGEST_PADDING 40000
#define SURGE_TIME (700 * MILLISECOND)
#define SURGE_BURSTS 14
#define INSPECTION_PERIOD (400 * MILLISECOND)
#define MOST_INSPECTED 16
#define BURSTS_FOR_A_FLUSH 500

struct burst {
    struct chance chance;
    struct key *key; /* A register. */
    uint64_t delay;
};

static struct chance chance;
static bool is_running;
static uint64_t starts; /* The threads of an earlier start end when they see that this has risen. */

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
    clients_perform(chance_below(&burst->chance, plan.proxies), &operation, 1);
    return operation;
}

/* Kinds of burst */

static void take_turns(struct burst *burst)
{
    for (size_t steps = chance_between(&burst->chance, 1, 4); steps > 0; steps--)
        perform(burst, any_operation(burst, burst->key));
}

static void overwrite(struct burst *burst)
{
    perform(burst, operation_create(OPERATION_SET, burst->key));
    perform(burst, any_write(burst, burst->key));
    if (chance_one_in(&burst->chance, 2))
        perform(burst, any_read(burst, burst->key));
}

static void race(struct burst *burst)
{
    load_race(burst->key, 10 * plan.network_delay);
}

static void send_pipeline(struct burst *burst)
{
    struct operation *operations[LONGEST_PIPELINE];
    struct key *keys[] = {burst->key, burst->key, any_key(burst, KEY_REGISTER)};
    size_t count = chance_magnitude(&burst->chance, 2, LONGEST_PIPELINE);
    ARRAY_EACH (operation, operations, count)
        *operation = any_operation(burst, keys[chance_below(&burst->chance, COUNT_OF(keys))]);
    clients_perform(chance_below(&burst->chance, plan.proxies), operations, count);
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
    clients_perform(chance_below(&burst->chance, plan.proxies), operations, count);
}

static void use_lock(struct burst *burst)
{
    struct key *key = any_key(burst, KEY_LOCK);
    if (perform(burst, operation_create(OPERATION_ADD, key))->result != RESULT_DONE)
        return;
    thread_sleep(chance_magnitude(&burst->chance, MILLISECOND, 3 * SECOND));
    perform(burst, operation_create(OPERATION_DELETE, key));
}

static void count(struct burst *burst)
{
    struct key *key = any_key(burst, KEY_COUNTER);
    if (perform(burst, operation_create(OPERATION_INCR, key))->result == RESULT_MISS)
        perform(burst, operation_create(OPERATION_ADD, key));
}

static void flush_in_a_race(struct burst *burst)
{
    load_race(burst->key, 4 * plan.network_delay);
    thread_sleep(chance_below(&burst->chance, 10 * plan.network_delay));
    perform(burst, operation_create(OPERATION_FLUSH, NULL));
}

/* Running bursts */

typedef void burst_kind(struct burst *burst);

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

static void add_burst(burst_kind *run, struct key *key, uint64_t longest_delay)
{
    struct start *start = allocate(1, sizeof *start);
    *start = (struct start){{{chance_bits(&chance)}, key}, run};
    start->burst.delay = chance_below(&chance, longest_delay);
    thread_start(NULL, run_burst, start);
}

void load_race(struct key *key, uint64_t span)
{
    for (size_t bursts = chance_between(&chance, 1, 3); bursts > 0; bursts--)
        add_burst(take_turns, key, span);
}

static struct key *any_register(void)
{
    return key_at(KEY_REGISTER, chance_below(&chance, plan.registers));
}

void load_surge(size_t server)
{
    for (size_t tried = 0, added = 0; added < SURGE_BURSTS && tried < 20 * SURGE_BURSTS; tried++) {
        struct key *key = any_register();
        if (!set_has(key_servers(key), server))
            continue;
        burst_kind *kind = CHANCE_OF(&chance, burst_kind *, overwrite, overwrite, take_turns, race);
        add_burst(kind, key, SURGE_TIME);
        added++;
    }
}

static void add_bursts(void *unused)
{
    for (uint64_t start = starts; start == starts;) {
        burst_kind *kind = CHANCE_OF(&chance, burst_kind *, take_turns, take_turns, take_turns,
                                     overwrite, overwrite, race, race, send_pipeline,
                                     compare_and_swap, read_many, read_many, use_lock, count);
        if (plan_has(TOGGLE(CLIENT_FLUSHES)) && chance_one_in(&chance, BURSTS_FOR_A_FLUSH))
            kind = flush_in_a_race;
        add_burst(kind, any_register(), 0);
        thread_sleep(chance_below(&chance, 2 * SECOND / plan.bursts_a_second));
    }
}

/* Looking for old values */

static void read_twice(struct burst *burst)
{
    perform(burst, operation_create(OPERATION_GET, burst->key));
    perform(burst, any_read(burst, burst->key));
}

/* Only a read can break the promise. Knowing what the servers hold just says which is worth it. */
void load_read_old_values(struct server_set servers)
{
    size_t first = chance_below(&chance, plan.registers), added = 0;
    for (size_t index = 0; index < plan.registers && added < MOST_INSPECTED; index++) {
        struct key *key = key_at(KEY_REGISTER, (first + index) % plan.registers);
        if (set_count(set_common(key_servers(key), servers)) > 0 && fresh_has_old_copy(key)) {
            add_burst(read_twice, key, 0);
            added++;
        }
    }
}

static void inspect(void *unused)
{
    for (uint64_t start = starts; start == starts; thread_sleep(INSPECTION_PERIOD))
        load_read_old_values(set_below(plan.servers));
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
    starts++;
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
                clients_perform(0, operations, filled);
                filled = 0;
            }
        }
    }
}
