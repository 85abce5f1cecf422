#include "simulator/faults/message_faults.h"

#include "protocol/token.h"
#include "simulator/faults/kinds.h"
#include "simulator/kernel/network.h"
#include "simulator/world/load.h"

#define ACTIONS                                                                       \
    (TOGGLE(DELAY_AT_MESSAGE) | TOGGLE(PAUSE_AT_MESSAGE) | TOGGLE(DEATH_AT_MESSAGE) | \
     TOGGLE(EVICTION_AT_MESSAGE) | TOGGLE(CUT_AT_MESSAGE) | TOGGLE(CURE_AT_MESSAGE))
#define OWN_PREFIX "mcring:own:"
#define SHORTEST_REST (200 * MILLISECOND)
#define LONGEST_REST (6 * SECOND)
#define MOST_STRUCK_PROXIES 8
#define HANDSHAKE_TIME (10 * MILLISECOND + 40 * plan.network_delay + 20 * plan.longest_stall)
#define USUAL_FAULT (2 * SECOND)
#define LATEST_NEWS (850 * MILLISECOND)
#define LONGEST_ONSET (400 * MILLISECOND)

struct message_class {
    char name[48];
    bool is_struck;
    bool is_news; /* It changes what the proxies share, so that something is about to happen. */
    struct chance chance;
    uint64_t longest_rest;
    uint64_t rests_until;
};

static struct message_class *classes;
static size_t class_count;
static bool is_on;

void message_faults_start(void)
{
    is_on = true;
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

bool message_faults_aim_at(struct slice name)
{
    struct chance chance = chance_named(name);
    return chance_one_in(&chance, CHANCE_OF(CHANCE("targets"), uint64_t, 4, 12, 40));
}

static struct slice name_class(struct slice line, char out[48])
{
    struct slice verb = token_next((struct slice[]){line}), key = key_in(line);
    if (slice_starts_with(key, SLICE(OWN_PREFIX))) {
        key = slice_after(key, sizeof OWN_PREFIX - 1);
        const char *end = memrchr(key.data, ':', key.length);
        key = end != NULL                     ? slice_between(key.data, end)
              : fault_may_evict(key_in(line)) ? key
                                              : SLICE("key-lock");
    } else {
        key.length = key_find(key) != NULL;
    }
    char *end = slice_put(out, (struct slice){verb.data, MIN(verb.length, 12)});
    end = slice_put(slice_put(end, SLICE("/")), (struct slice){key.data, MIN(key.length, 30)});
    *end = '\0';
    return slice_between(out, end);
}

static struct message_class *class_of(struct slice line)
{
    struct message_class type = {""};
    struct slice name = name_class(line, type.name);
    ARRAY_EACH (known, classes, class_count) {
        if (memcmp(known->name, name.data, name.length + 1) == 0)
            return known;
    }
    type.is_struck = plan_has(ACTIONS) && message_faults_aim_at(name);
    type.is_news = slice_starts_with(name, SLICE("flush_all/")) ||
                   slice_starts_with(name, SLICE("lru_crawler/")) ||
                   slice_equal(name, SLICE("cas/fleet:record"));
    type.chance = (struct chance){~chance_named(name).state};
    type.longest_rest = plan_has(TOGGLE(FREQUENT_STRIKES))
                            ? SHORTEST_REST
                            : chance_magnitude(&type.chance, SHORTEST_REST, LONGEST_REST);
    APPEND(classes, class_count, type);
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

/* A message that times out has found its server out of reach. */
static void end_long_delay(struct fault *fault)
{
    outages_note_cut(fault->server, fault->proxy, true);
    hold_claim(fault, SEVERITY_PARTIAL);
    outages_note_cut(fault->server, fault->proxy, false);
}

/* Only a network that is said to be slow takes so long that a request times out. */
static uint64_t choose_delay(struct message_class *type, bool *is_long)
{
    uint64_t room = plan.timeout * 3 / 4 - MIN(16 * plan.network_delay, plan.timeout / 2);
    *is_long = plan_has(TOGGLE(LINK_SLOW) | TOGGLE(BACKOFF)) && chance_one_in(&type->chance, 4);
    return *is_long ? chance_between(&type->chance, room, 2 * plan_patience())
           : chance_one_in(&type->chance, 3) ? chance_magnitude(&type->chance, MILLISECOND, room)
                                             : chance_between(&type->chance, room / 2, room);
}

/*
 * Returns the delay, or 0 if there can be none: those on one link must not add up to a timeout. A
 * short one of a client's key cannot keep a proxy from the record, so it needs no witness.
 */
static uint64_t start_delay(struct message_class *type, size_t server, size_t proxy,
                            bool is_for_client)
{
    static uint64_t free_from[MOST_SERVERS][MOST_STRUCK_PROXIES];
    uint64_t *link = &free_from[server][proxy % MOST_STRUCK_PROXIES];
    bool is_long, is_slow = network_link(proxy_host(proxy), server)->delay > 0 ||
                            network_link(server, proxy_host(proxy))->delay > 0;
    uint64_t delay = choose_delay(type, &is_long);
    if (time_now() < *link || is_slow)
        return 0;
    if (is_for_client && !is_long)
        outages_begin(set_of(server), SEVERITY_DELAY);
    else if (!fault_claim(set_of(server), is_long ? SEVERITY_PARTIAL : SEVERITY_DELAY))
        return 0;
    *link = time_now() + delay + HANDSHAKE_TIME;
    fault_start((struct fault){is_long ? end_long_delay : end_delay, {0}, server, proxy, delay});
    return delay;
}

/* Returns in how long the fault will be over. */
static uint64_t start(struct message_class *type, fault_kind *kind, size_t server, size_t proxy)
{
    struct fault fault = {kind, {chance_bits(&type->chance)}, server, proxy};
    uint64_t longest = chance_one_in(&type->chance, 2) ? USUAL_FAULT : plan.longest_fault;
    fault.duration = chance_between(&type->chance, 20 * MILLISECOND, longest);
    fault.onset = chance_one_in(&type->chance, 2) ? 0
                  : chance_one_in(&type->chance, 2)
                      ? chance_below(&type->chance, LONGEST_ONSET)
                      : chance_magnitude(&type->chance, plan.network_delay, LONGEST_ONSET);
    fault_start(fault);
    return fault.onset + fault.duration;
}

/* The cut is from a server of the key. Without a key, it may be from one that has just returned. */
static void cut_nearby(struct message_class *type, size_t server, struct key *key)
{
    struct server_set nearby = key != NULL ? key_servers(key) : set_of(server);
    SET_EACH (other, key == NULL ? rings_any_members() : (struct server_set){0})
        nearby = outages_since(set_of(other), time_now()) ? set_with(nearby, other) : nearby;
    size_t proxy = fault_pick_proxy(&type->chance);
    server = set_pick(nearby, &type->chance);
    start(type, chance_one_in(&type->chance, 2) ? fault_server_cut : fault_link_cut, server, proxy);
}

static void evict_everywhere(struct key *key)
{
    SET_EACH (server, key_servers(key)) {
        if (server_process(server) != NULL)
            memcached_evict(server_process(server), slice_of(key->name));
    }
}

/* Returns for how long a proxy is paused. It is the sender, or one that may yet miss this step. */
static uint64_t hit_proxy(struct message_class *type, toggle_set actions, size_t server,
                          size_t proxy)
{
    if (chance_one_in(&type->chance, 2))
        proxy = fault_pick_proxy(&type->chance);
    if (proxy_was_unwell_since(proxy, time_ago(SHORTEST_REST)) && !chance_one_in(&type->chance, 8))
        return 0;
    if ((actions & TOGGLE(DEATH_AT_MESSAGE)) && chance_one_in(&type->chance, 2)) {
        start(type, fault_proxy_death, server, proxy);
        return 0;
    }
    fault_kind *pause = chance_one_in(&type->chance, 2) ? fault_thread_pause : fault_proxy_pause;
    return actions & TOGGLE(PAUSE_AT_MESSAGE) ? start(type, pause, server, proxy) : 0;
}

/* The other proxies go on serving, but hear late that the sender has given hints up. */
static void delay_news_of_loss(struct message_class *type, size_t server, size_t sender)
{
    uint64_t duration = chance_between(&type->chance, LATEST_NEWS * 3 / 4, LATEST_NEWS);
    PROXIES_EACH (proxy) {
        if (proxy != sender)
            fault_start((struct fault){fault_control_pause, {0}, server, proxy, duration});
    }
    load_overwrite_keys_of(server, sender, 50 * plan.network_delay + duration / 10);
}

static struct hindrance hinder(struct message_class *type, size_t server, size_t proxy,
                               struct key *key)
{
    struct hindrance hindrance = {0};
    struct chance *chance = &type->chance;
    toggle_set actions = chance_bits(chance);
    actions = (actions | chance_bits(chance)) & plan.toggles;
    if (actions & TOGGLE(CURE_AT_MESSAGE))
        faults_cure_one(chance);
    if (actions & TOGGLE(CUT_AT_MESSAGE))
        cut_nearby(type, server, key);
    if ((actions & TOGGLE(PAUSE_AT_MESSAGE)) &&
        (strcmp(type->name, "flush_all/") == 0 ||
         strcmp(type->name, "add/fleet:quarantine") == 0) &&
        !chance_one_in(chance, 4)) {
        delay_news_of_loss(type, server, proxy);
        return hindrance;
    }
    uint64_t pause = hit_proxy(type, actions, server, proxy);
    uint64_t delay =
        actions & TOGGLE(DELAY_AT_MESSAGE) ? start_delay(type, server, proxy, key != NULL) : 0;
    *(chance_one_in(chance, 4) ? &hindrance.reply_delay : &hindrance.command_delay) = delay;
    if ((actions & TOGGLE(EVICTION_AT_MESSAGE)) && key != NULL)
        evict_everywhere(key);
    else
        hindrance.evicts_before = actions & TOGGLE(EVICTION_AT_MESSAGE);
    if (key != NULL && key->kind == KEY_REGISTER)
        load_race(key, delay, pause);
    else
        load_surge();
    return hindrance;
}

struct hindrance message_faults_meet(size_t server, size_t proxy, struct slice line)
{
    struct message_class *type = is_on ? class_of(line) : NULL;
    if (type != NULL && type->is_news)
        load_surge();
    if (type == NULL || !type->is_struck || time_now() < type->rests_until ||
        (plan_has(TOGGLE(SICK_PROXY)) && proxy != 0) ||
        (!plan_has(TOGGLE(OVERLAP)) && faults_running() > 0))
        return (struct hindrance){0};
    struct key *key = key_find(key_in(line));
    uint64_t one_in = key != NULL && !load_is_at_risk(key) ? 16
                      : plan_has(TOGGLE(FREQUENT_STRIKES)) ? 1
                                                           : 2;
    if (!chance_one_in(&type->chance, one_in))
        return (struct hindrance){0};
    type->rests_until = time_now() + chance_below(&type->chance, type->longest_rest);
    struct hindrance hindrance = hinder(type, server, proxy, key);
    verdict_note_fault("\"%.*s\" from %s to %s is struck; it is %.3f s late, and its reply %.3f s",
                       (int)MIN(line.length, 50), line.data, proxy_name(proxy), server_name(server),
                       in_seconds(hindrance.command_delay), in_seconds(hindrance.reply_delay));
    return hindrance;
}

void message_faults_strike(size_t server, struct hindrance *hindrance, struct slice line)
{
    struct slice key = hindrance->evicts_before ? key_in(line) : SLICE("");
    if (key.length > 0 && server_has_item(server, key) && fault_claim_item(server, key)) {
        verdict_note_fault("%s evicts %.*s", server_name(server), (int)key.length, key.data);
        memcached_evict(server_process(server), key);
    }
}
