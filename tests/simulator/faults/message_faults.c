#include "simulator/faults/message_faults.h"

#include <ctype.h>
#include <stdio.h>

#include "protocol/token.h"
#include "simulator/faults/kinds.h"
#include "simulator/world/load.h"

#define ACTIONS                                                                       \
    (TOGGLE(DELAY_AT_MESSAGE) | TOGGLE(PAUSE_AT_MESSAGE) | TOGGLE(DEATH_AT_MESSAGE) | \
     TOGGLE(EVICTION_AT_MESSAGE) | TOGGLE(CUT_AT_MESSAGE) | TOGGLE(CURE_AT_MESSAGE))
#define SHORTEST_REST (100 * MILLISECOND)
#define LONGEST_REST (12 * SECOND)

struct class
{
    char name[48];
    toggle_set actions;
    struct chance chance;
    uint64_t longest_rest;
    uint64_t rests_until;
};

static struct class *classes;
static size_t class_count;
static bool is_on;

void message_faults_start(void)
{
    is_on = plan_has(ACTIONS);
}

void message_faults_stop(void)
{
    is_on = false;
}

static struct slice key_in(struct slice line)
{
    token_next(&line);
    return token_next(&line);
}

/* A class has the verb, the number of words, and the key without the part that varies. */
static struct slice name_class(struct slice line, char out[48])
{
    struct slice verb = token_next((struct slice[]){line}), key = key_in(line);
    size_t words = 0, kept = key_find(key) != NULL ? 1 : key.length;
    ARRAY_EACH (byte, line.data, slice_starts_with(verb, SLICE("get")) ? 0 : line.length)
        words += *byte == ' ';
    while (kept > 1 && isxdigit((unsigned char)key.data[kept - 1]))
        kept--;
    char *end = slice_put(out, (struct slice){verb.data, MIN(verb.length, 12)});
    end = token_put(end, (struct slice){key.data, MIN(kept, 30)});
    *end++ = ' ';
    *end++ = (char)('0' + MIN(words, 9));
    *end = '\0';
    return slice_between(out, end);
}

static struct class *class_of(struct slice line)
{
    struct class class = {""};
    struct slice name = name_class(line, class.name);
    ARRAY_EACH (known, classes, class_count) {
        if (memcmp(known->name, name.data, name.length + 1) == 0)
            return known;
    }
    class.chance = chance_named(name);
    class.longest_rest = chance_magnitude(&class.chance, SHORTEST_REST, LONGEST_REST);
    if (chance_one_in(&class.chance, CHANCE_OF(CHANCE("targets"), uint64_t, 3, 6, 12))) {
        class.actions = plan.toggles & ACTIONS & chance_bits(&class.chance);
        class.actions |= plan.toggles & ACTIONS & chance_bits(&class.chance);
    }
    APPEND(classes, class_count, class);
    return &classes[class_count - 1];
}

static void hold_claim(struct fault *fault, enum severity severity)
{
    thread_sleep(fault->duration);
    fault_release(set_of(fault->server), severity);
}

static void end_delay(struct fault *fault)
{
    hold_claim(fault, SEVERITY_DELAY);
}

static void end_long_delay(struct fault *fault)
{
    hold_claim(fault, SEVERITY_PARTIAL);
}

/* Delays must not add up to a timeout unnoticed, so one that follows another counts as long. */
static uint64_t choose_delay(struct class *class, size_t server)
{
    uint64_t room = plan.timeout * 3 / 4 - MIN(16 * plan.network_delay, plan.timeout / 2);
    uint64_t delay = chance_one_in(&class->chance, 2)
                         ? chance_below(&class->chance, room)
                         : chance_magnitude(&class->chance, MILLISECOND, 2 * plan_patience());
    bool is_long = delay > room || outages_or_delays_since(set_of(server), time_ago(plan.timeout));
    if (!fault_claim(set_of(server), is_long ? SEVERITY_PARTIAL : SEVERITY_DELAY))
        return 0;
    fault_start((struct fault){is_long ? end_long_delay : end_delay, {0}, server, NO_PROXY, delay});
    return delay;
}

/* Returns how long the fault will last. */
static uint64_t start(struct class *class, fault_kind *kind, size_t server, size_t proxy)
{
    struct fault fault = {kind, {chance_bits(&class->chance)}, server, proxy};
    fault.duration = chance_magnitude(&class->chance, 20 * MILLISECOND, plan.longest_fault);
    fault_start(fault);
    return fault.duration;
}

/* The cut is of any proxy, from this server or from another that has the key. */
static void cut_nearby(struct class *class, size_t server, struct key *key)
{
    size_t proxy = chance_below(&class->chance, plan.proxies);
    server = key != NULL ? set_pick(key_servers(key), &class->chance) : server;
    start(class, chance_one_in(&class->chance, 3) ? fault_server_cut : fault_link_cut, server,
          proxy);
}

static void evict_everywhere(struct key *key)
{
    SET_EACH (server, key_servers(key)) {
        if (server_process(server) != NULL)
            memcached_evict(server_process(server), slice_of(key->name));
    }
}

static struct hindrance hinder(struct class *class, size_t server, size_t proxy, struct key *key)
{
    struct hindrance hindrance = {0};
    uint64_t span = 10 * plan.network_delay;
    if (class->actions & TOGGLE(CURE_AT_MESSAGE))
        faults_cure_one(&class->chance);
    if (class->actions & TOGGLE(CUT_AT_MESSAGE))
        cut_nearby(class, server, key);
    if (class->actions & TOGGLE(DELAY_AT_MESSAGE)) {
        span = choose_delay(class, server);
        *(chance_one_in(&class->chance, 3) ? &hindrance.reply_delay : &hindrance.command_delay) =
            span;
    }
    if ((class->actions & TOGGLE(DEATH_AT_MESSAGE)) && chance_one_in(&class->chance, 2))
        start(class, fault_proxy_death, server, proxy);
    else if (class->actions & TOGGLE(PAUSE_AT_MESSAGE))
        span = start(class, fault_proxy_pause, server, proxy);
    if ((class->actions & TOGGLE(EVICTION_AT_MESSAGE)) && key != NULL &&
        chance_one_in(&class->chance, 2))
        evict_everywhere(key);
    else
        hindrance.evicts_before = class->actions & TOGGLE(EVICTION_AT_MESSAGE);
    if (key != NULL && key->kind == KEY_REGISTER)
        load_race(key, span);
    else
        load_surge(server);
    return hindrance;
}

struct hindrance message_faults_meet(size_t server, size_t proxy, struct slice line)
{
    struct class *class = is_on ? class_of(line) : NULL;
    if (class == NULL || class->actions == 0 || time_now() < class->rests_until ||
        chance_one_in(&class->chance, 2) || (!plan_has(TOGGLE(OVERLAP)) && faults_running() > 0))
        return (struct hindrance){0};
    class->rests_until = time_now() + chance_below(&class->chance, class->longest_rest);
    struct hindrance hindrance = hinder(class, server, proxy, key_find(key_in(line)));
    verdict_note_fault("\"%.*s\" from %s to %s is struck; it is %.3f s late, and its reply %.3f s",
                       (int)MIN(line.length, 50), line.data, proxy_name(proxy), server_name(server),
                       in_seconds(hindrance.command_delay), in_seconds(hindrance.reply_delay));
    return hindrance;
}

void message_faults_strike(size_t server, struct hindrance *hindrance, struct slice line)
{
    struct slice key = hindrance->evicts_before ? key_in(line) : SLICE("");
    if (key.length > 0 && server_has_item(server, key) && fault_may_evict(key)) {
        verdict_note_fault("%s evicts %.*s", server_name(server), (int)key.length, key.data);
        memcached_evict(server_process(server), key);
    }
}
