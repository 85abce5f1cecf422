#include "simulator/checks/once.h"

#include <inttypes.h>

#include "simulator/checks/outages.h"
#include "simulator/checks/verdict.h"
#include "simulator/kernel/time.h"
#include "simulator/world/rings.h"
#include "simulator/world/servers.h"

#define MOST_KEYS 16
/* Each copy of a lock has a shorter life, so only the start of that counts. */
#define LOCK_IS_SURE_FOR (LOCK_SECONDS * SECOND / 3)

/* What is written in the first moments of a quarantine, before it has its mark, does not count. */
#define UNMARKED_QUARANTINE (3 * SECOND / 2)

struct arrival {
    struct server_set changed;
    size_t count;
};

/* The requests on one lock or counter, in the order in which they were sent. */
struct requests {
    const struct operation **items;
    size_t count;
    const struct operation *last_done; /* An add of a lock, or an incr. */
};

static struct arrival *arrivals; /* One for each append, whose `number` is its index. */
static size_t arrival_count;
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
    }
}

void once_note_command(struct key *key, size_t server, const struct memcached_command *command)
{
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
    return earlier->is_exempt || later->is_exempt || key->lost_at >= earlier->start ||
           operation_flush_since(earlier->start) ||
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
        bool is_forgotten =
            request->end == NEVER && request->start + LOCK_SECONDS * SECOND < holder->start;
        if (request->kind == OPERATION_DELETE && !is_forgotten &&
            !operation_precedes(request, holder))
            return true;
    }
    return time_now() > holder->start + LOCK_IS_SURE_FOR;
}

static void check_lock(const struct operation *add)
{
    struct requests *requests = requests_of(add->key);
    const struct operation *holder = requests->last_done;
    requests->last_done = add;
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

static void check_counter(const struct operation *incr)
{
    struct requests *requests = requests_of(incr->key);
    const struct operation *last = requests->last_done;
    bool is_done = incr->result == RESULT_DONE;
    if (is_done) {
        check_count(incr);
        requests->last_done = incr;
    }
    if (last == NULL || may_have_lost(last->start < incr->start ? last : incr, incr))
        return;
    bool goes_on = is_done && incr->number > last->number &&
                   incr->number / COUNTER_STEP == last->number / COUNTER_STEP;
    if (operation_precedes(last, incr) ? !goes_on : is_done && incr->number == last->number)
        verdict_fail(CHECK_ONCE, incr->key, "%s returned %" PRIu64 ", and %s had returned %" PRIu64,
                     verdict_describe(incr).text, incr->number, verdict_describe(last).text,
                     last->number);
}

void once_check(const struct operation *operation)
{
    if (operation->kind == OPERATION_INCR && operation->result >= RESULT_MISS)
        check_counter(operation);
    else if (operation->kind == OPERATION_ADD && operation->key->kind == KEY_LOCK &&
             operation->result == RESULT_DONE)
        check_lock(operation);
}
