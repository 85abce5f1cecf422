/*
 * What a seed has decided before its run begins: the deployment, the settings, and the kinds of
 * fault. Each seed switches most of them off, since a mix of everything hides what needs quiet.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define MOST_SERVERS 256
#define MOST_PROXIES 1024

/* A fault's percentage is given by the seed, and is the same for all of them. */
#define AS_A_FAULT 0

/* Each row has a name for --with and --without, and the percentage of seeds that ask for it. */
// clang-format off
#define TOGGLES(X) \
    X(FLEET, "fleet", 75) \
    X(UNCOORDINATED, "uncoordinated", 15) /* Several proxies without `fleet`. */ \
    X(REPLICAS, "replicas", 45) \
    X(ZONES, "zones", 30) \
    X(HOT_CACHE, "hot-cache", 12) \
    X(HAND_BACK, "hand-back", 35) \
    X(THREADS, "threads", 35) \
    X(NAMES, "names", 12) \
    X(DISCOVERY, "discovery", 12) \
    X(NO_FAILOVER, "no-failover", 6) \
    X(FEW_HINTS, "few-hints", 5) \
    X(SLOW_MIGRATION, "slow-migration", 40) \
    X(MIXED_RELEASES, "mixed-releases", 15) \
    X(NEWEST_RELEASE, "newest-release", 15) \
    X(SERVER_TOKENS, "server-tokens", 50) /* With `cas_tokens = server`, no server tells an age. */ \
    X(FULL_SERVERS, "full-servers", 10) \
    X(NO_EVICTIONS, "no-evictions", 20) \
    X(NO_FLUSH, "no-flush", 5) \
    X(NO_DUMPS, "no-dumps", 6) \
    X(EXTSTORE, "extstore", 4) \
    X(DISTANCE, "distance", 5) \
    X(DRIFT, "drift", 30) \
    X(STALLS, "stalls", 35) \
    X(BACKOFF, "backoff", 15) /* TCP retransmits as late as it really does. */ \
    X(LARGE_VALUES, "large-values", 15) \
    X(CLIENT_FLUSHES, "client-flushes", 12) \
    X(CHURN, "churn", 8) /* Every proxy lives for about five seconds. */ \
    X(OVERLAP, "overlap", 65) \
    X(PERMANENT, "permanent", 25) \
    X(LONG_FAULTS, "long-faults", 25) \
    X(FREQUENT_STRIKES, "frequent-strikes", 20) /* See faults/message_faults.h. */ \
    X(HASTY_CHANGES, "hasty-changes", 40) /* A resize does not wait for the last to end. */ \
    X(LONG_TIMEOUT, "long-timeout", 20) \
    X(SICK_PROXY, "sick-proxy", 40) /* Every fault of a proxy or of its links hits the same one. */ \
    X(SERVER_DEATH, "server-death", AS_A_FAULT) \
    X(SERVER_FREEZE, "server-freeze", AS_A_FAULT) \
    X(SERVER_CUT, "server-cut", AS_A_FAULT) \
    X(SERVER_FLAP, "server-flap", AS_A_FAULT) \
    X(SERVER_MOVE, "server-move", AS_A_FAULT) \
    X(ZONE_LOSS, "zone-loss", AS_A_FAULT) \
    X(NODE_REBOOT, "node-reboot", AS_A_FAULT) \
    X(LINK_CUT, "link-cut", AS_A_FAULT) \
    X(LINK_SLOW, "link-slow", AS_A_FAULT) \
    X(LINK_RESET, "link-reset", AS_A_FAULT) \
    X(CROSSED_CUTS, "crossed-cuts", AS_A_FAULT) \
    X(CLOGGING, "clogging", AS_A_FAULT) \
    X(ISOLATION, "isolation", AS_A_FAULT) \
    X(EVICTION, "eviction", AS_A_FAULT) \
    X(PROXY_DEATH, "proxy-death", AS_A_FAULT) \
    X(PROXY_STOP, "proxy-stop", AS_A_FAULT) \
    X(PROXY_PAUSE, "proxy-pause", AS_A_FAULT) \
    X(THREAD_PAUSE, "thread-pause", AS_A_FAULT) \
    X(PROXY_SUSPEND, "proxy-suspend", AS_A_FAULT) \
    X(RELOAD, "reload", AS_A_FAULT) \
    X(ODD_LIST, "odd-list", AS_A_FAULT) \
    X(RESIZE, "resize", 35) \
    X(REPLACEMENT, "replacement", AS_A_FAULT) \
    X(DNS_OUTAGE, "dns-outage", AS_A_FAULT) \
    X(DELAY_AT_MESSAGE, "delay-at-message", 35) \
    X(PAUSE_AT_MESSAGE, "pause-at-message", AS_A_FAULT) \
    X(DEATH_AT_MESSAGE, "death-at-message", AS_A_FAULT) \
    X(EVICTION_AT_MESSAGE, "eviction-at-message", AS_A_FAULT) \
    X(CUT_AT_MESSAGE, "cut-at-message", AS_A_FAULT) \
    X(CURE_AT_MESSAGE, "cure-at-message", AS_A_FAULT) \
    X(MIRROR, "mirror", 8) /* It has faults of its own. See world/mirror.h. */ \
    X(MISS_WAIT, "miss-wait", 8)

enum toggle {
#define X(identifier, ...) WITH_##identifier,
    TOGGLES(X)
#undef X
    TOGGLE_COUNT
};
// clang-format on

typedef unsigned __int128 toggle_set;
#define TOGGLE(name) ((toggle_set)1 << WITH_##name)

enum list_source {
    SOURCE_ADDRESSES,
    SOURCE_NAMES,
    SOURCE_DISCOVER,
    SOURCE_DISCOVER_SRV,
    SOURCE_DISCOVER_CLUSTER,
};

/* Times are in nanoseconds. */
struct plan {
    toggle_set toggles;
    bool is_large;    /* See large_run.h. */
    bool is_scripted; /* See scenarios/scenario.h. */

    size_t proxies;
    size_t listed_servers; /* The first list has this many. */
    size_t servers;        /* This includes the spares, which an operator may add. */
    size_t mirror_servers; /* Their indexes follow those of all the others. */
    size_t zones;
    uint64_t release; /* That of every server, or 0 if the toggles decide. */
    enum list_source source;

    unsigned replicas;
    unsigned threads;
    unsigned failure_limit;
    unsigned vnodes;
    unsigned migration_rate;
    const char *placement;
    uint64_t timeout;
    uint64_t probe_interval;
    uint64_t failover_ttl;
    uint64_t refresh_interval;
    uint64_t discover_grace;
    uint64_t hot_cache_ttl;
    uint64_t miss_wait;

    uint64_t network_delay;
    uint64_t longest_stall;
    size_t registers;
    size_t constants;
    unsigned bursts_a_second;
    uint64_t fault_phase;
    uint64_t fault_spacing;
    uint64_t longest_fault;
};

/* Only the functions below write it. */
extern struct plan plan;

/*
 * These sift seeds by their toggles, and may pass over some that would fit. The first looks at all
 * but the faults, which are alike in seeds that are a multiple of SETTINGS_PERIOD apart. So a rare
 * combination can be sought in two short searches instead of a long one.
 */
#define SETTINGS_PERIOD 1000003
bool plan_settings_fit(uint64_t seed, toggle_set all, toggle_set none);
bool plan_fits(uint64_t seed, toggle_set all, toggle_set none);
uint64_t plan_count_toggles(uint64_t seed);

/* What a scenario fixes. */
struct deployment {
    size_t proxies;
    size_t servers;
    unsigned replicas;
    toggle_set toggles;
    uint64_t release;
    uint64_t distance; /* Under that toggle, the network's delay in milliseconds. */
};

/* Call chance_seed() before any of these. */
void plan_make(uint64_t seed);
void plan_make_scripted(struct deployment deployment);
void plan_make_large(size_t proxies, size_t servers);

void plan_print(void);

/* Returns NULL past the last. */
const char *toggle_name(size_t toggle);

static inline bool plan_has(toggle_set any)
{
    return (plan.toggles & any) != 0;
}

/* The longest that a request waits for one server. */
static inline uint64_t plan_patience(void)
{
    return plan.timeout * plan.failure_limit;
}
