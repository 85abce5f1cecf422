#include "simulator/checks/herds.h"

#include "simulator/checks/outages.h"
#include "simulator/checks/verdict.h"
#include "simulator/kernel/thread.h"
#include "simulator/world/clients.h"
#include "simulator/world/proxies.h"

#define LARGEST_HERD 10
#define POLL_PERIOD (5 * MILLISECOND)
/* A miss takes a round trip for each replica and one for the lease, and a proxy polls every 10 ms.
 */
#define ROUND_TRIPS \
    (4 * plan.network_delay * (plan.replicas + 4) + 20 * plan.longest_stall + MILLISECOND)
/* A worker that has not used the key's server yet first connects, in four round trips. */
#define HANDSHAKE (4 * 3 * plan.network_delay)
#define PROMPTLY (20 * MILLISECOND + ROUND_TRIPS)

struct herd {
    struct key *key;
    uint64_t computing_time; /* It is NEVER if nobody fills the key. */
    size_t running;
    size_t misses;
    bool has_failed;
    uint64_t last_answer;
    uint64_t filled_at;
};

static struct chance chance;
static bool is_running;

static struct operation *perform(struct herd *herd, size_t proxy, enum operation_kind kind)
{
    struct operation *operation = operation_create(kind, herd->key);
    clients_perform(proxy, &operation, 1, 0);
    herd->has_failed |= operation->result < RESULT_MISS;
    return operation;
}

static void read_or_fill(void *context)
{
    struct herd *herd = context;
    size_t proxy = chance_below(&chance, plan.proxies);
    thread_sleep(chance_below(&chance, plan.network_delay));
    enum result result = perform(herd, proxy,
                                 CHANCE_OF(&chance, enum operation_kind, OPERATION_GET,
                                           OPERATION_GETS, OPERATION_META_GET))
                             ->result;
    herd->last_answer = time_now();
    herd->misses += result == RESULT_MISS;
    if (result == RESULT_MISS && herd->computing_time != NEVER) {
        thread_sleep(herd->computing_time);
        perform(herd, chance_one_in(&chance, 4) ? 0 : proxy, OPERATION_SET);
        herd->filled_at = time_now();
    }
    herd->running--;
}

/* Returns how long it took until all had their answer. */
static uint64_t stampede(struct herd *herd)
{
    uint64_t start = time_now();
    herd->running = chance_between(&chance, 2, LARGEST_HERD);
    for (size_t left = herd->running; left > 0; left--)
        thread_start(NULL, read_or_fill, herd);
    while (herd->running > 0)
        thread_sleep(POLL_PERIOD);
    return herd->last_answer - start;
}

/* A lease that an earlier fault has left behind is gone once the key has been stored. */
static bool was_calm(const struct herd *herd, uint64_t since)
{
    since -= MIN(since, 4 * plan_patience() + 4 * SECOND);
    PROXIES_EACH (proxy) {
        if (proxy_was_unwell_since(proxy, since))
            return false;
    }
    SET_EACH (server, key_servers(herd->key)) {
        if (outages_loss_since(server, since))
            return false;
    }
    return !herd->has_failed && !outages_or_delays_since(key_past_servers(herd->key), since) &&
           !rings_changed_since(since) && !operation_flush_since(since) &&
           herd->key->lost_at < since &&
           !plan_has(TOGGLE(DRIFT) | TOGGLE(DISTANCE) | TOGGLE(FULL_SERVERS) | TOGGLE(HOT_CACHE) |
                     TOGGLE(HAND_BACK));
}

static void check_filled(struct herd *herd, uint64_t start)
{
    herd->computing_time = chance_magnitude(&chance, MICROSECOND, plan.miss_wait / 4);
    stampede(herd);
    if (!was_calm(herd, start) || herd->computing_time + 3 * PROMPTLY > plan.miss_wait)
        return;
    if (herd->misses != 1)
        verdict_fail(CHECK_HERD, herd->key, "%zu clients had to compute %s", herd->misses,
                     herd->key->name);
    else if (herd->last_answer > herd->filled_at + PROMPTLY)
        verdict_fail(CHECK_HERD, herd->key, "a client had %s only %.3f s after it was stored",
                     herd->key->name, in_seconds(herd->last_answer - herd->filled_at));
}

static void check_unfilled(struct herd *herd, uint64_t start)
{
    herd->computing_time = NEVER;
    uint64_t first = stampede(herd);
    thread_sleep(PROMPTLY + chance_below(&chance, 2) * (plan.miss_wait + 4 * SECOND));
    uint64_t second = stampede(herd);
    if (was_calm(herd, start) &&
        (first > plan.miss_wait + PROMPTLY || second > ROUND_TRIPS + HANDSHAKE))
        verdict_fail(CHECK_HERD, herd->key,
                     "the misses of %s, which nobody fills, took %.3f s and then %.3f s",
                     herd->key->name, in_seconds(first), in_seconds(second));
}

static void check_own_lease(struct herd *herd, uint64_t start)
{
    struct operation *reads[] = {operation_create(OPERATION_GET, herd->key), NULL};
    reads[1] = operation_create(OPERATION_GET, herd->key);
    herd->has_failed |= !clients_perform(chance_below(&chance, plan.proxies), reads, 2,
                                         chance_below(&chance, plan.miss_wait / 4));
    if (was_calm(herd, start) && time_now() > reads[1]->start + ROUND_TRIPS)
        verdict_fail(CHECK_HERD, herd->key, "%s waited for its own client",
                     verdict_describe(reads[1]).text);
}

static void run_herds(void *key)
{
    while (is_running) {
        struct herd herd = {key};
        uint64_t start = time_now();
        size_t kind = chance_below(&chance, 6);
        perform(&herd, chance_below(&chance, plan.proxies), OPERATION_SET);
        thread_sleep(ROUND_TRIPS);
        perform(&herd, chance_below(&chance, plan.proxies), OPERATION_DELETE);
        (kind == 0 ? check_unfilled : kind == 1 ? check_own_lease : check_filled)(&herd, start);
        thread_sleep(chance_between(&chance, SECOND, 12 * SECOND));
    }
}

void herds_start(void)
{
    chance = *CHANCE("herds");
    is_running = true;
    KEYS_EACH (key, KEY_COMPUTED)
        thread_start(NULL, run_herds, key);
}

void herds_stop(void)
{
    is_running = false;
}
