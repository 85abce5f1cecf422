#include "simulator/world/plan.h"

#include "simulator/kernel/bytes.h"
#include "simulator/kernel/chance.h"
#include "simulator/kernel/time.h"
#include "simulator/kernel/transcript.h"

#define RESTARTS                                                                      \
    (TOGGLE(CHURN) | TOGGLE(NODE_REBOOT) | TOGGLE(PROXY_DEATH) | TOGGLE(PROXY_STOP) | \
     TOGGLE(DEATH_AT_MESSAGE))
#define RING_CHANGES (TOGGLE(RESIZE) | TOGGLE(REPLACEMENT) | TOGGLE(ODD_LIST))
#define OUTAGES                                                                                \
    (TOGGLE(SERVER_DEATH) | TOGGLE(SERVER_FREEZE) | TOGGLE(SERVER_CUT) | TOGGLE(SERVER_FLAP) | \
     TOGGLE(SERVER_MOVE) | TOGGLE(ZONE_LOSS) | TOGGLE(NODE_REBOOT) | TOGGLE(LINK_CUT) |        \
     TOGGLE(LINK_SLOW) | TOGGLE(LINK_RESET) | TOGGLE(CROSSED_CUTS) | TOGGLE(CLOGGING) |        \
     TOGGLE(ISOLATION) | TOGGLE(CUT_AT_MESSAGE) | TOGGLE(PERMANENT) | TOGGLE(DELAY_AT_MESSAGE))
#define SPARE_SERVERS 12
#define SCRIPTED_SPARES 2

struct plan plan;

static const struct {
    const char *name;
    unsigned percentage;
} toggles[] = {
#define X(identifier, ...) {__VA_ARGS__},
    TOGGLES(X)
#undef X
};

_Static_assert(TOGGLE_COUNT <= 8 * sizeof(toggle_set), "widen toggle_set");

/*
 * In order, each rule switches toggles off where they mean nothing, or where the manual makes no
 * promise. It applies if the seed has one of `with`, or if that is 0, and has none of `without`.
 */
static const struct {
    toggle_set with, without, switches_off;
} rules[] = {
    {TOGGLE(FLEET), 0, TOGGLE(UNCOORDINATED) | TOGGLE(HAND_BACK)},
    {0, TOGGLE(FLEET), TOGGLE(SICK_PROXY)},
    {TOGGLE(UNCOORDINATED), 0,
     OUTAGES | RING_CHANGES | TOGGLE(HAND_BACK) | TOGGLE(CLIENT_FLUSHES) | TOGGLE(DISTANCE)},
    /* A lone proxy that ends takes its hints and its migration with it. */
    {0, TOGGLE(FLEET) | TOGGLE(UNCOORDINATED), RESTARTS | TOGGLE(CROSSED_CUTS) | TOGGLE(ODD_LIST)},
    {TOGGLE(DISCOVERY), 0, TOGGLE(NAMES) | TOGGLE(ZONES) | TOGGLE(ODD_LIST)},
    {0, TOGGLE(REPLICAS), TOGGLE(ZONES)},
    {0, TOGGLE(ZONES), TOGGLE(ZONE_LOSS)},
    {0, TOGGLE(NAMES) | TOGGLE(DISCOVERY), TOGGLE(SERVER_MOVE)},
    {0, TOGGLE(DISCOVERY), TOGGLE(DNS_OUTAGE)},
    {RESTARTS | TOGGLE(SERVER_MOVE), 0, TOGGLE(DNS_OUTAGE)},
    {0, TOGGLE(FULL_SERVERS), TOGGLE(NO_EVICTIONS)},
    {TOGGLE(MIXED_RELEASES), 0, TOGGLE(NEWEST_RELEASE)},
    {0, TOGGLE(NEWEST_RELEASE), TOGGLE(SERVER_TOKENS)},
    /* Without marks, what a stand-in has kept is served if it gains the key. */
    {RING_CHANGES | TOGGLE(HAND_BACK), 0, TOGGLE(SERVER_TOKENS)},
    {TOGGLE(MIXED_RELEASES) | TOGGLE(NEWEST_RELEASE) | TOGGLE(NO_FLUSH), 0, TOGGLE(CLIENT_FLUSHES)},
    {0, RING_CHANGES | TOGGLE(REPLICAS) | TOGGLE(HAND_BACK), TOGGLE(SLOW_MIGRATION)},
    /* At that rate, moving what fills a server takes longer than the check of progress waits. */
    {TOGGLE(FULL_SERVERS), 0, TOGGLE(SLOW_MIGRATION)},
};

const char *toggle_name(size_t toggle)
{
    return toggle < TOGGLE_COUNT ? toggles[toggle].name : NULL;
}

/* Sifting calls this millions of times, so the names are hashed once. */
static bool is_asked_for(uint64_t seed, size_t toggle)
{
    static const unsigned of_faults[] = {5, 5, 10, 10, 10, 20, 20, 40};
    static uint64_t hashes[TOGGLE_COUNT + 1];
    for (size_t index = 0; hashes[TOGGLE_COUNT] == 0; index++)
        hashes[index] =
            chance_hash(slice_of(index < TOGGLE_COUNT ? toggles[index].name : "faults"));
    unsigned percentage = toggles[toggle].percentage;
    if (percentage == AS_A_FAULT) {
        struct chance shared = chance_hashed(seed, hashes[TOGGLE_COUNT]);
        percentage = of_faults[chance_below(&shared, COUNT_OF(of_faults))];
    } else {
        seed %= SETTINGS_PERIOD;
    }
    struct chance own = chance_hashed(seed, hashes[toggle]);
    return chance_below(&own, 100) < percentage;
}

static toggle_set follow_rules(toggle_set set)
{
    ARRAY_EACH (rule, rules, COUNT_OF(rules)) {
        if ((rule->with == 0 || (set & rule->with)) && !(set & rule->without))
            set &= ~rule->switches_off;
    }
    /* An item that one proxy is copying can survive another's flush_all. */
    if ((set & TOGGLE(FLEET)) && (set & (RING_CHANGES | TOGGLE(REPLICAS))))
        set &= ~TOGGLE(CLIENT_FLUSHES);
    /* A server that must be emptied and refuses both ways stays down, unless it can be in
     * quarantine. */
    if ((set & TOGGLE(NO_FLUSH)) && (set & TOGGLE(NO_DUMPS)))
        set &= ~(set & TOGGLE(FLEET) ? TOGGLE(SERVER_TOKENS) : TOGGLE(FEW_HINTS));
    /* A migration ends only when one proxy has lived long enough to visit every server. */
    if ((set & TOGGLE(DISTANCE)) && (set & RING_CHANGES))
        set &= ~TOGGLE(CHURN);
    return set;
}

static toggle_set toggles_asked_for(uint64_t seed, bool counts_faults)
{
    toggle_set set = 0;
    for (size_t index = 0; index < TOGGLE_COUNT; index++) {
        if (counts_faults || toggles[index].percentage != AS_A_FAULT)
            set |= (toggle_set)is_asked_for(seed, index) << index;
    }
    return set;
}

static bool are_all(uint64_t seed, toggle_set set, bool are_asked_for, bool counts_faults)
{
    for (size_t toggle = 0; set != 0; toggle++, set >>= 1) {
        if ((set & 1) && (counts_faults || toggles[toggle].percentage != AS_A_FAULT) &&
            is_asked_for(seed, toggle) != are_asked_for)
            return false;
    }
    return true;
}

bool plan_settings_fit(uint64_t seed, toggle_set all, toggle_set none)
{
    return are_all(seed, all, true, false) && are_all(seed, none, false, false) &&
           (follow_rules(toggles_asked_for(seed, false) | all) & all) == all;
}

bool plan_fits(uint64_t seed, toggle_set all, toggle_set none)
{
    return are_all(seed, all, true, true) && are_all(seed, none, false, true) &&
           (follow_rules(toggles_asked_for(seed, true)) & all) == all;
}

uint64_t plan_count_toggles(uint64_t seed)
{
    uint64_t count = 0;
    for (toggle_set set = follow_rules(toggles_asked_for(seed, true)); set != 0; set &= set - 1)
        count++;
    return count;
}

static void choose_deployment(void)
{
    plan.proxies = plan_has(TOGGLE(FLEET) | TOGGLE(UNCOORDINATED))
                       ? CHANCE_OF(CHANCE("proxies"), size_t, 2, 2, 3, 3, 5)
                       : 1;
    plan.replicas =
        plan_has(TOGGLE(REPLICAS)) ? CHANCE_OF(CHANCE("copies"), unsigned, 2, 2, 2, 3) : 1;
    plan.zones = plan_has(TOGGLE(ZONES)) ? chance_between(CHANCE("zone count"), 2, 3) : 0;
    plan.listed_servers =
        MAX(CHANCE_OF(CHANCE("servers"), size_t, 2, 3, 3, 4, 4, 5, 8), plan.replicas);
    plan.listed_servers = MAX(plan.listed_servers, 2 * plan.zones);
    plan.servers = plan.listed_servers + (plan_has(RING_CHANGES) ? SPARE_SERVERS : 0);
    plan.mirror_servers =
        plan_has(TOGGLE(MIRROR)) ? chance_between(CHANCE("mirror servers"), 1, 3) : 0;
    /* Under `discover` an address is all that a server is known by, so it cannot move. */
    size_t first = plan_has(TOGGLE(SERVER_MOVE)) ? SOURCE_DISCOVER_SRV : SOURCE_DISCOVER;
    plan.source = plan_has(TOGGLE(DISCOVERY))
                      ? chance_between(CHANCE("source"), first, SOURCE_DISCOVER_CLUSTER)
                  : plan_has(TOGGLE(NAMES)) ? SOURCE_NAMES
                                            : SOURCE_ADDRESSES;
    plan.network_delay = plan_has(TOGGLE(DISTANCE))
                             ? chance_between(CHANCE("delay"), 5 * MILLISECOND, 55 * MILLISECOND)
                             : chance_magnitude(CHANCE("delay"), 50 * MICROSECOND, 2 * MILLISECOND);
    plan.longest_stall = plan_has(TOGGLE(STALLS)) *
                         chance_magnitude(CHANCE("stall"), 50 * MICROSECOND, 4 * MILLISECOND);
}

static void choose_settings(void)
{
    plan.threads = plan_has(TOGGLE(THREADS)) ? chance_between(CHANCE("thread count"), 2, 3) : 1;
    plan.timeout = plan_has(TOGGLE(LONG_TIMEOUT)) ? SECOND
                   : plan_has(TOGGLE(DISTANCE)) || !chance_one_in(CHANCE("timeout"), 4)
                       ? 500 * MILLISECOND
                       : 200 * MILLISECOND;
    plan.failure_limit = CHANCE_OF(CHANCE("failure limit"), unsigned, 1, 1, 1, 1, 1, 2);
    plan.probe_interval = CHANCE_OF(CHANCE("probes"), uint64_t, 50, 250, 250) * MILLISECOND;
    plan.failover_ttl = CHANCE_OF(CHANCE("failover ttl"), uint64_t, 20, 300, 300) * SECOND;
    plan.placement = CHANCE_OF(CHANCE("placement"), const char *, "ketama", "ketama", "rendezvous");
    plan.vnodes = CHANCE_OF(CHANCE("vnodes"), unsigned, 40, 100, 100, 3000);
    plan.migration_rate = plan_has(TOGGLE(SLOW_MIGRATION)) ? 40 : 3000;
    plan.refresh_interval = CHANCE_OF(CHANCE("refresh"), uint64_t, 2, 10) * SECOND;
    plan.discover_grace = 3 * SECOND;
    plan.miss_wait = plan_has(TOGGLE(MISS_WAIT)) *
                     CHANCE_OF(CHANCE("miss wait"), uint64_t, 200, 500, 1500) * MILLISECOND;
    plan.hot_cache_ttl = plan_has(TOGGLE(HOT_CACHE)) *
                         CHANCE_OF(CHANCE("hot cache ttl"), uint64_t, 100, 1000, 5000) *
                         MILLISECOND;
}

void plan_make(uint64_t seed)
{
    plan = (struct plan){follow_rules(toggles_asked_for(seed, true))};
    choose_deployment();
    choose_settings();
    plan.registers = CHANCE_OF(CHANCE("registers"), size_t, 60, 300, 600);
    plan.constants = 25 * plan.listed_servers;
    plan.bursts_a_second = CHANCE_OF(CHANCE("load"), unsigned, 10, 20, 40);
    plan.fault_phase = chance_between(CHANCE("length"), 25 * SECOND, 50 * SECOND);
    plan.fault_spacing = chance_magnitude(CHANCE("spacing"), 500 * MILLISECOND, 8 * SECOND);
    plan.longest_fault = plan_has(TOGGLE(LONG_FAULTS))
                             ? 24 * SECOND
                             : CHANCE_OF(CHANCE("longest fault"), uint64_t, 2, 6) * SECOND;
}

/* A script counts on the default waits, and on round trips that are short beside them. */
void plan_make_scripted(struct deployment deployment)
{
    plan = (struct plan){deployment.toggles, .is_scripted = true};
    choose_deployment();
    choose_settings();
    plan.proxies = deployment.proxies;
    plan.replicas = deployment.replicas;
    plan.release = deployment.release;
    plan.listed_servers = deployment.servers;
    plan.servers = deployment.servers + SCRIPTED_SPARES;
    plan.network_delay =
        plan_has(TOGGLE(DISTANCE))
            ? deployment.distance * MILLISECOND
            : chance_between(CHANCE("delay"), 150 * MICROSECOND, 400 * MICROSECOND);
    plan.timeout = plan_has(TOGGLE(LONG_TIMEOUT)) ? SECOND : 500 * MILLISECOND;
    plan.threads = plan_has(TOGGLE(THREADS)) ? 3 : 1;
    plan.failure_limit = 1;
    plan.probe_interval = 250 * MILLISECOND;
    plan.failover_ttl = 300 * SECOND;
    plan.vnodes = 100;
    plan.registers = 600;
    plan.constants = 25 * plan.listed_servers;
}

/* Every setting has its default. */
void plan_make_large(size_t proxies, size_t servers)
{
    plan = (struct plan){
        .toggles = TOGGLE(FLEET),
        .is_large = true,
        .proxies = proxies,
        .listed_servers = servers,
        .servers = servers,
        .replicas = 1,
        .threads = 1,
        .failure_limit = 1,
        .vnodes = 3000,
        .migration_rate = 3000,
        .placement = "ketama",
        .timeout = 500 * MILLISECOND,
        .probe_interval = 250 * MILLISECOND,
        .failover_ttl = 300 * SECOND,
        .refresh_interval = 10 * SECOND,
        .network_delay = 200 * MICROSECOND,
        .registers = 10 * servers,
        .constants = 10 * servers,
        .bursts_a_second = (unsigned)MAX(2 * proxies, 30),
    };
}

void plan_print(void)
{
    struct bytes names = {0};
    for (size_t index = 0; index < TOGGLE_COUNT; index++) {
        if (plan.toggles >> index & 1)
            bytes_printf(&names, " %s", toggles[index].name);
    }
    transcript_print("%zu proxies on %zu servers, %.2f ms apart, with%.*s", plan.proxies,
                     plan.listed_servers, 1000 * in_seconds(plan.network_delay),
                     (int)bytes_length(&names), bytes_contents(&names).data);
    bytes_free(&names);
}
