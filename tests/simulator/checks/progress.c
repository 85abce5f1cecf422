#include "simulator/checks/progress.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "simulator/checks/outages.h"
#include "simulator/checks/verdict.h"
#include "simulator/world/clients.h"
#include "simulator/world/proxies.h"
#include "simulator/world/record.h"
#include "simulator/world/servers.h"

/*
 * Under -M a migration waits for room on one server after another. At a distance, visiting each
 * server takes seconds. And at the slow rate, checking every replica takes over a minute by itself.
 */
#define IS_SLOW                                           \
    (plan_has(TOGGLE(NO_EVICTIONS) | TOGGLE(DISTANCE)) || \
     (plan_has(TOGGLE(SLOW_MIGRATION)) && plan_has(TOGGLE(REPLICAS))))
#define PATIENCE ((IS_SLOW ? 240 : 60) * SECOND)
#define POLL_PERIOD (700 * MILLISECOND)
#define RETIREMENT_PERIOD (2 * SECOND)
/* A list that the proxies have just had may yet come into force. */
#define LONGEST_VOTE (8 * SECOND)
#define LONGEST_FINISH (20 * SECOND)
#define MOST_WAITS_FOR_A_CONNECTION 20
#define MOST_PROBES (4 * MOST_SERVERS)

/* Where one proxy has sought one key. */
struct sighting {
    size_t first;
    struct server_set all;
};

struct obstacle {
    char text[160];
    struct key *key;
};

static struct sighting *sightings[MOST_PROXIES]; /* They are set while that proxy is probed. */
static bool is_probing;
static uint64_t record_refused_at[MOST_SERVERS];

__attribute__((format(printf, 3, 4))) static bool
is_blocked(struct obstacle *obstacle, struct key *key, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(obstacle->text, sizeof obstacle->text, format, arguments);
    va_end(arguments);
    obstacle->key = key;
    return false;
}

void progress_note_probe(const struct key *key, size_t server, size_t proxy)
{
    if (sightings[proxy] == NULL)
        return;
    struct sighting *sighting = &sightings[proxy][key->number];
    sighting->first = set_count(sighting->all) == 0 ? server : sighting->first;
    sighting->all = set_with(sighting->all, server);
}

static size_t owner_of(const struct key *key)
{
    size_t owner;
    ring_list(rings_wanted(), slice_of(key->name), &owner, 1);
    return owner;
}

/*
 * It takes a key of each owner, and one that each other server would be asked for in a
 * migration.
 */
static size_t choose_probes(struct key **probes)
{
    struct server_set owners = {0}, formers = {0};
    size_t count = 0;
    KEYS_EACH (key, KEY_PROBE) {
        size_t owner = owner_of(key);
        struct server_set others =
            set_minus(key_servers(key), ring_replicas(rings_wanted(), slice_of(key->name)));
        if (!set_has(owners, owner) || set_count(set_minus(others, formers)) > 0 ||
            (set_count(others) > 0 && key->number % 4 == 0 && count < MOST_SERVERS))
            probes[count++] = key;
        owners = set_with(owners, owner);
        formers = set_union(formers, others);
    }
    return count;
}

/* A migration may wait for a server that stays in the list. */
static bool is_pool_whole(void)
{
    struct server_set faulty =
        set_union(outages_faulty(SEVERITY_PARTIAL), outages_faulty(SEVERITY_TOTAL));
    return set_count(set_common(faulty, rings_wanted()->members)) == 0;
}

static bool is_routed_well(size_t proxy, struct key *key, struct obstacle *obstacle)
{
    const struct sighting *sighting = &sightings[proxy][key->number];
    struct server_set replicas = ring_replicas(rings_wanted(), slice_of(key->name));
    size_t owner = owner_of(key), stray = set_next(set_minus(sighting->all, replicas), 0);
    /* At a distance, sweeps cannot keep up with a proxy that keeps writing past a server. */
    if (!outages_can_reach(proxy, owner) ||
        (plan_has(TOGGLE(FLEET)) && plan_has(TOGGLE(DISTANCE)) &&
         set_has(outages_faulty(SEVERITY_PARTIAL), owner)))
        return true;
    /* The moves and repairs that earlier probes have begun may arrive first. */
    if (!set_has(sighting->all, owner) ||
        (sighting->first != owner && is_pool_whole() && set_count(replicas) == 1))
        return is_blocked(obstacle, NULL, "%s does not ask %s for its keys", proxy_name(proxy),
                          server_name(owner));
    return stray == NO_SERVER || !is_pool_whole() ||
           is_blocked(obstacle, NULL, "%s still asks %s for keys of %s", proxy_name(proxy),
                      server_name(stray), server_name(owner));
}

static bool probe(size_t proxy, struct key **probes, size_t count, struct obstacle *obstacle)
{
    struct operation *reads[MOST_PROBES];
    /* The load can take every connection for an instant, and do so in step with the probes. */
    for (size_t waits = 0; waits < MOST_WAITS_FOR_A_CONNECTION && !clients_have_room(proxy);
         waits++)
        thread_sleep(MILLISECOND);
    for (size_t index = 0; index < count; index++)
        reads[index] = operation_create(OPERATION_GETS, probes[index]);
    sightings[proxy] = allocate(keys_count(KEY_PROBE), sizeof *sightings[proxy]);
    bool is_well = (clients_perform(proxy, reads, count, 0) && reads[count - 1]->end != NEVER) ||
                   is_blocked(obstacle, NULL, "%s does not answer", proxy_name(proxy));
    ARRAY_EACH (key, probes, count)
        is_well = is_well && is_routed_well(proxy, *key, obstacle);
    free(sightings[proxy]);
    sightings[proxy] = NULL;
    return is_well;
}

/* A proxy that is being replaced is passed over, since short-lived ones are seldom all up. */
static bool probe_all(struct obstacle *obstacle)
{
    struct key *probes[MOST_PROBES];
    while (is_probing)
        thread_sleep(POLL_PERIOD / 10);
    is_probing = true;
    size_t count = choose_probes(probes), probed = 0;
    bool is_well = true;
    PROXIES_EACH (proxy) {
        if (plan_has(TOGGLE(CHURN)) && !proxy_takes_clients(proxy))
            continue;
        is_well = is_well && probe(proxy, probes, count, obstacle);
        probed++;
    }
    is_probing = false;
    return is_well && (probed > 0 || is_blocked(obstacle, NULL, "no proxy runs"));
}

static bool are_lists_agreed(void)
{
    PROXIES_EACH (proxy) {
        if (proxy_ring(proxy) != rings_wanted())
            return false;
    }
    uint64_t spread =
        plan.source >= SOURCE_DISCOVER ? 2 * plan.refresh_interval + plan.discover_grace : 0;
    return proxies_last_edit() + spread + LONGEST_VOTE < time_now();
}

/* No probe shows that a former server is still in use if that is out of reach. */
static void retire_rings(void *unused)
{
    for (unsigned passes = 0;; thread_sleep(RETIREMENT_PERIOD)) {
        uint64_t version = rings_version();
        bool has_passed = rings_in_play(1) != NULL && are_lists_agreed() && is_pool_whole() &&
                          !record_has_former_ring(rings_wanted()->members) &&
                          probe_all(&(struct obstacle){""}) && is_pool_whole() &&
                          are_lists_agreed() && version == rings_version();
        passes = has_passed ? passes + 1 : 0;
        if (passes == 2) {
            verdict_note_fault("all proxies use the wanted ring, and no other");
            rings_retire_others();
        }
    }
}

void progress_init(void)
{
    thread_start(NULL, retire_rings, NULL);
}

/* A replica that has only evicted a key gets it back when it is used, so that is left out. */
static bool has_its_copies(struct key *key, struct obstacle *obstacle)
{
    struct slice name = slice_of(key->name);
    struct server_set replicas = ring_replicas(rings_wanted(), name), holders = {0};
    SET_EACH (server, replicas)
        holders = server_has_item(server, name) ? set_with(holders, server) : holders;
    size_t lacking = set_next(set_minus(replicas, holders), 0);
    return set_count(holders) == 0 || lacking == NO_SERVER ||
           is_blocked(obstacle, key, "%s has not been refilled with %s", server_name(lacking),
                      key->name);
}

static bool are_copies_whole(struct obstacle *obstacle)
{
    if (!is_pool_whole() || plan_has(TOGGLE(NO_DUMPS) | TOGGLE(FULL_SERVERS) | TOGGLE(EVICTION) |
                                     TOGGLE(EVICTION_AT_MESSAGE) | TOGGLE(CLIENT_FLUSHES)))
        return true;
    /* One range of an old server's keys takes four dumps, which is longer than a proxy lives. */
    if (plan_has(TOGGLE(DISTANCE)) && plan_has(TOGGLE(CHURN)) && plan_has(TOGGLE(MIXED_RELEASES)))
        return true;
    KEYS_EACH (key, KEY_CONSTANT) {
        if (!has_its_copies(key, obstacle))
            return false;
    }
    return true;
}

/* No probe shows a migration that is finishing, since nothing is read from its former owners. */
static bool has_migration_ended(struct obstacle *obstacle)
{
    for (uint64_t deadline = time_now() + LONGEST_FINISH;
         is_pool_whole() && record_has_former_ring(rings_wanted()->members);
         thread_sleep(POLL_PERIOD)) {
        if (time_now() >= deadline)
            return is_blocked(obstacle, NULL, "the migration has not ended");
    }
    return true;
}

void progress_note_refused_record(size_t server)
{
    record_refused_at[server] = time_now();
}

/* The manual states that the list cannot change while every server is full under -M. */
static bool is_record_frozen(void)
{
    size_t refusals = 0;
    SET_EACH (server, set_minus(rings_any_members(), outages_faulty(SEVERITY_TOTAL))) {
        bool has_refused = record_refused_at[server] > time_ago(LONGEST_FINISH);
        if (!has_refused && record_has_copy(server))
            return false;
        refusals += has_refused;
    }
    return refusals > 0;
}

bool progress_await(void)
{
    struct obstacle obstacle = {"the proxies have not kept to the wanted ring"};
    for (uint64_t deadline = time_now() + PATIENCE; time_now() < deadline;
         thread_sleep(POLL_PERIOD)) {
        if (probe_all(&obstacle) && are_copies_whole(&obstacle) &&
            (rings_in_play(1) == NULL || (!is_pool_whole() && are_lists_agreed())))
            return true;
    }
    if (probe_all(&obstacle) && are_copies_whole(&obstacle) && has_migration_ended(&obstacle))
        return true;
    if (!is_record_frozen())
        verdict_fail(CHECK_PROGRESS, obstacle.key, "a minute after the last fault, %s",
                     obstacle.text);
    return false;
}

void progress_await_replies(void)
{
    size_t proxy;
    for (uint64_t since; (since = clients_waiting_since(&proxy)) != NEVER;
         thread_sleep(POLL_PERIOD)) {
        if (since < time_ago(PATIENCE)) {
            verdict_fail(CHECK_PROGRESS, NULL, "%s has not answered a request of %.4f",
                         proxy_name(proxy), in_seconds(since));
            return;
        }
    }
}
