#include "simulator/checks/once.h"

#include <inttypes.h>

#include "simulator/checks/outages.h"
#include "simulator/checks/verdict.h"
#include "simulator/kernel/time.h"
#include "simulator/world/proxies.h"
#include "simulator/world/rings.h"
#include "simulator/world/servers.h"

#define MOST_KEYS 16
/* Each copy of a lock has a shorter life, so only the start of that counts. */
#define LOCK_IS_SURE_FOR (LOCK_SECONDS * SECOND / 3)

/* What is written in the first moments of a quarantine, before it has its mark, does not count. */
#define UNMARKED_QUARANTINE (3 * SECOND / 2)

/* A proxy whose connections are reset learns within this time that the others' are not. */
#define DISAGREEMENT (3 * SECOND / 2)
/* A delete through a proxy that is cut off takes effect within this time, once or twice. */
#define LATE_DELETE (2 * SECOND)

/* Each copy rounds the lifetime down, and has a second less. */
#define LIFE_LOST_TO_COPIES (5 * SECOND)

struct arrival {
    struct server_set changed;
    size_t count;
};

/* The requests on one lock or counter, in the order in which they were sent. */
struct requests {
    const struct operation **items;
    size_t count;
    const struct operation *last_done; /* An add of a lock, or an incr. */
    uint64_t held_before_since;        /* When the holder before the last asked for the lock. */
    uint64_t *stand_in_stores;         /* When it was stored on a server that is no replica. */
    size_t stand_in_store_count;
    bool is_held;
    bool first_server_lacks_it; /* That was so after the last incr, and so was the next. */
    bool cannot_be_copied;
    bool may_be_held_twice;
};

static struct arrival *arrivals; /* One for each append, whose `number` is its index. */
static size_t arrival_count;
static uint64_t lock_refused_at[MOST_SERVERS];
static struct requests locks[MOST_KEYS], counters[MOST_KEYS];

static struct requests *requests_of(const struct key *key)
{
    return key->kind == KEY_LOCK ? &locks[key->number] : &counters[key->number];
}

void once_note_request(struct operation *operation)
{
    if (operation->kind == OPERATION_APPEND) {
        operation->number = arrival_count;
        APPEND(arrivals, arrival_count, (struct arrival){0});
    } else if (operation->key != NULL &&
               (operation->key->kind == KEY_LOCK || operation->key->kind == KEY_COUNTER)) {
        struct requests *requests = requests_of(operation->key);
        APPEND(requests->items, requests->count, operation);
        requests->is_held &= operation->kind != OPERATION_DELETE;
    }
}

void once_note_refused_lock(size_t server)
{
    lock_refused_at[server] = time_now();
}

void once_note_command(struct key *key, size_t server, const struct memcached_command *command)
{
    if (key->kind == KEY_COUNTER && command->has_changed && command->value.length > 0 &&
        !set_has(ring_replicas(rings_wanted(), slice_of(key->name)), server))
        APPEND(requests_of(key)->stand_in_stores, requests_of(key)->stand_in_store_count,
               time_now());
    const struct operation *append = slice_equal(command->verb, SLICE("append"))
                                         ? value_take_write((struct slice[]){command->value})
                                         : NULL;
    if (append == NULL)
        return;
    struct arrival *arrival = &arrivals[append->number];
    bool has_copies = rings_wanted()->replicas > 1 || rings_changed_since(append->start) ||
                      plan_has(TOGGLE(HAND_BACK));
    bool may_repeat = set_count(arrival->changed) == 0 ||
                      (plan_has(TOGGLE(MIXED_RELEASES)) && !set_has(arrival->changed, server));
    if (arrival->count++ > 0 && !(has_copies && may_repeat))
        verdict_fail(CHECK_ONCE, key, "%s was sent a second time, to %s",
                     verdict_describe(append).text, server_name(server));
    if (command->has_changed)
        arrival->changed = set_with(arrival->changed, server);
}

static bool were_proxies_well_since(uint64_t time)
{
    PROXIES_EACH (proxy) {
        if (proxy_was_unwell_since(proxy, time))
            return false;
    }
    return true;
}

/* No copy is made from a server that some proxy writes past, so an earlier loss is not mended. */
static bool lacks_copy(const struct key *key)
{
    return rings_wanted()->replicas > 1 && requests_of(key)->first_server_lacks_it;
}

/* Whether the one thing that has gone wrong since that time must cost the key nothing. */
static bool outlasts_faults_since(struct key *key, uint64_t time)
{
    if (rings_first_change() != NEVER || key->evicted_at >= time ||
        plan_has(TOGGLE(FEW_HINTS) | TOGGLE(NO_EVICTIONS) | TOGGLE(HAND_BACK) |
                 TOGGLE(SERVER_MOVE)))
        return false;
    if (plan_has(TOGGLE(NO_FAILOVER)) && rings_wanted()->replicas == 1)
        return key->lost_at < time;
    const struct outage_fault *fault = outages_only_fault_since(time);
    if (fault == NULL || !were_proxies_well_since(MIN(time, fault->began_at)) ||
        plan_has(TOGGLE(DISTANCE)))
        return false;
    if (fault->is_one_proxys)
        return plan_has(TOGGLE(FLEET)) && plan.proxies > 1 && !lacks_copy(key) &&
               (fault->is_silent || time > fault->began_at + DISAGREEMENT);
    /* Only some proxies may have noticed a server that is back within a second. */
    if (plan.proxies > 1 && fault->ended_at < fault->began_at + SECOND &&
        time <= fault->began_at + DISAGREEMENT)
        return false;
    if (requests_of(key)->cannot_be_copied)
        return false;
    return fault->severity == SEVERITY_TOTAL && rings_wanted()->replicas > 1 &&
           set_count(set_common(fault->servers, key_servers(key))) == 1;
}

/* A replica that has fetched a counter from a stand-in keeps the short life that it had there. */
static bool may_have_expired(const struct operation *earlier, const struct operation *later)
{
    const struct requests *requests = requests_of(later->key);
    ARRAY_EACH (stored, requests->stand_in_stores, requests->stand_in_store_count) {
        uint64_t expiry = *stored + plan.failover_ttl;
        if (expiry + SECOND >= earlier->start && expiry <= time_now() + LIFE_LOST_TO_COPIES)
            return true;
    }
    return false;
}

/* A write that a full server has refused its lock deletes the key if it meets another writer. */
static bool was_refused_lock_since(struct key *key, uint64_t time)
{
    SET_EACH (server, key_servers(key)) {
        if (lock_refused_at[server] != 0 && lock_refused_at[server] >= time)
            return rings_wanted()->replicas > 1 && plan.proxies * plan.threads > 1;
    }
    return false;
}

/* A key that must move without a dump, or without room, may be left behind. */
static bool may_have_lost(const struct operation *earlier, const struct operation *later)
{
    struct key *key = later->key;
    /* An item that is handed back, or changes owner, keeps the short life that it had on a
     * stand-in. */
    uint64_t aftermath = plan_has(TOGGLE(HAND_BACK)) || rings_first_change() != NEVER
                             ? plan.failover_ttl
                             : plan_has(TOGGLE(FLEET)) * UNMARKED_QUARANTINE;
    /* Without its mark, a server loses what it has gained in a ring change. */
    SET_EACH (server, rings_changed_since(earlier->start) ? key_past_servers(key)
                                                          : (struct server_set){0}) {
        if (outages_loss_since(server, rings_first_change()))
            return true;
    }
    if (earlier->is_exempt || later->is_exempt || operation_flush_since(earlier->start))
        return true;
    if (may_have_expired(earlier, later) || was_refused_lock_since(key, earlier->start))
        return true;
    if (outlasts_faults_since(key, earlier->start))
        return false;
    return key->lost_at >= earlier->start ||
           outages_since(key_past_servers(key), earlier->start - MIN(earlier->start, aftermath)) ||
           (rings_changed_since(earlier->start) &&
            plan_has(TOGGLE(NO_DUMPS) | TOGGLE(NO_EVICTIONS)));
}

static bool may_be_released(const struct operation *holder)
{
    const struct requests *requests = requests_of(holder->key);
    for (size_t index = requests->count; index > 0; index--) {
        const struct operation *request = requests->items[index - 1];
        /* A proxy that is paused can hold a request for any time. */
        bool is_forgotten = request->end == NEVER &&
                            request->start + LOCK_SECONDS * SECOND < holder->start &&
                            !proxy_was_unwell_since(request->proxy, holder->start);
        bool may_be_late = request->end + LATE_DELETE > holder->start &&
                           outages_since(key_past_servers(holder->key), request->start);
        if (request->kind == OPERATION_DELETE && !is_forgotten &&
            (!operation_precedes(request, holder) || may_be_late))
            return true;
    }
    return time_now() > holder->start + LOCK_IS_SURE_FOR;
}

static bool was_troubled_since(struct key *key, uint64_t time)
{
    return (key->lost_at != 0 && key->lost_at >= time) ||
           outages_or_delays_since(key_past_servers(key), time);
}

static void check_lock(const struct operation *add)
{
    struct requests *requests = requests_of(add->key);
    const struct operation *holder = requests->last_done;
    requests->last_done = add;
    requests->held_before_since = holder != NULL ? holder->start : 0;
    /* One holder's release can free the next one's lock, and so on for any time. */
    requests->may_be_held_twice |= requests->is_held ||
                                   was_troubled_since(add->key, requests->held_before_since) ||
                                   operation_flush_since(requests->held_before_since);
    requests->is_held = true;
    if (holder != NULL && !may_be_released(holder->start < add->start ? holder : add) &&
        !may_have_lost(holder->start < add->start ? holder : add, add))
        verdict_fail(CHECK_ONCE, add->key, "%s got the lock that %s holds",
                     verdict_describe(add).text, verdict_describe(holder).text);
}

static void check_count(const struct operation *incr)
{
    const struct requests *requests = requests_of(incr->key);
    const struct operation *add = operation_find(incr->number / COUNTER_STEP);
    uint64_t most = 0;
    ARRAY_EACH (request, requests->items, add != NULL ? requests->count : 0)
        most += (*request)->kind == OPERATION_INCR && (*request)->result != RESULT_MISS &&
                !operation_precedes(*request, add);
    if (incr->number % COUNTER_STEP > most)
        verdict_fail(CHECK_ONCE, incr->key, "%s returned %" PRIu64 " after %" PRIu64 " increments",
                     verdict_describe(incr).text, incr->number, most);
}

/*
 * A replica that has lost a counter does not get it back from a server without meta commands. Nor,
 * in a fleet, does one that has evicted it while the first server is out.
 */
static bool cannot_be_copied(struct key *key, size_t first)
{
    bool is_missing = false, hides_lifetime = false, second_lacks_it = false;
    SET_EACH (server, key_servers(key)) {
        bool has_item = server_has_item(server, slice_of(key->name));
        is_missing |= !has_item;
        second_lacks_it |= !has_item && server != first;
        hides_lifetime |= has_item && !server_shows_lifetimes(server);
    }
    return (is_missing && hides_lifetime) ||
           (second_lacks_it && plan_has(TOGGLE(FLEET)) &&
            outages_since(set_of(first), time_now()) && key->evicted_at != 0);
}

static void check_counter(const struct operation *incr)
{
    struct requests *requests = requests_of(incr->key);
    const struct operation *last = requests->last_done;
    bool is_done = incr->result == RESULT_DONE;
    bool is_excused = last == NULL || may_have_lost(last->start < incr->start ? last : incr, incr);
    if (is_done) {
        size_t first;
        ring_list(rings_wanted(), slice_of(incr->key->name), &first, 1);
        requests->first_server_lacks_it = !server_has_item(first, slice_of(incr->key->name));
        requests->cannot_be_copied = cannot_be_copied(incr->key, first);
        check_count(incr);
        requests->last_done = incr;
    }
    if (is_excused)
        return;
    bool goes_on = is_done && incr->number > last->number &&
                   incr->number / COUNTER_STEP == last->number / COUNTER_STEP;
    if (operation_precedes(last, incr) ? !goes_on : is_done && incr->number == last->number)
        verdict_fail(CHECK_ONCE, incr->key, "%s returned %" PRIu64 ", and %s had returned %" PRIu64,
                     verdict_describe(incr).text, incr->number, verdict_describe(last).text,
                     last->number);
}

/* The holder's own set is sent only after this reply, and nobody else's meanwhile. */
static void check_session(const struct operation *get, struct slice value)
{
    const struct operation *add = operation_find(get->id - 1), *set = get->key->last_set;
    const struct operation *source = value_take_write(&value);
    const struct requests *lock = requests_of(add->key);
    if (add->result != RESULT_DONE || set == NULL || source == NULL || source == set)
        return;
    uint64_t since = MIN(lock->held_before_since, MIN(source->start, set->start));
    if (lock->may_be_held_twice || set->is_exempt || get->is_exempt ||
        plan_has(TOGGLE(HOT_CACHE) | TOGGLE(FULL_SERVERS)) || operation_flush_since(since) ||
        !were_proxies_well_since(since) || was_troubled_since(get->key, since) ||
        was_troubled_since(add->key, since))
        return;
    verdict_fail(CHECK_ONCE, get->key, "%s, which holds the lock, has missed %s",
                 verdict_describe(get).text, verdict_describe(set).text);
}

void once_check(const struct operation *operation, struct slice value)
{
    if (operation->kind == OPERATION_GET && operation->key->kind == KEY_SESSION)
        check_session(operation, value);
    else if (operation->kind == OPERATION_INCR && operation->result >= RESULT_MISS)
        check_counter(operation);
    else if (operation->kind == OPERATION_ADD && operation->key->kind == KEY_LOCK &&
             operation->result == RESULT_DONE)
        check_lock(operation);
}
