#include "simulator/checks/bounded.h"

#include "protocol/fleet_items.h"
#include "record/record.h"
#include "simulator/checks/outages.h"
#include "simulator/checks/verdict.h"
#include "simulator/world/clients.h"
#include "simulator/world/proxies.h"
#include "simulator/world/record.h"
#include "simulator/world/servers.h"

#define MEBIBYTE ((size_t)1 << 20)
/* Three proxies may have 100 MB for an outage of 12 s and the 8 s after it. */
#define WINDOW_SECONDS 20
#define MOST_BYTES_IN_WINDOW (100000000 / 3)
#define MOST_IDLE_MESSAGES 20
#define IDLE_SECONDS 10
/* Then a refill takes minutes, or is tried again until the pauses between attempts have grown. */
#define IS_SLOW plan_has(TOGGLE(SLOW_MIGRATION) | TOGGLE(DISTANCE) | TOGGLE(NO_EVICTIONS))
/* A record may grow to three times its healthy size, which counts as at least this. */
#define SMALLEST_RECORD 1024
#define MOST_LASTING_ITEMS 8
#define MOST_SCANS 4 /* Each has a thread. */

static struct traffic traffic[MOST_PROXIES];
static uint64_t earlier_bytes[MOST_PROXIES][WINDOW_SECONDS];

void bounded_count(size_t proxy, bool is_own, size_t bytes)
{
    traffic[proxy].messages++;
    traffic[proxy].bytes += bytes;
    traffic[proxy].own_messages += is_own;
    traffic[proxy].own_bytes += is_own ? bytes : 0;
}

struct traffic bounded_traffic(void)
{
    struct traffic sum = {0};
    ARRAY_EACH (one, traffic, plan.proxies)
        sum =
            (struct traffic){sum.messages + one->messages, sum.bytes + one->bytes,
                             sum.own_messages + one->own_messages, sum.own_bytes + one->own_bytes};
    return sum;
}

static void check_record(size_t healthy_size)
{
    size_t away = 0, size = record_largest_size();
    SET_EACH (server, rings_wanted()->members)
        away += outages_since(set_of(server), time_ago(WINDOW_SECONDS * SECOND));
    if (rings_first_change() == NEVER && 3 * away <= plan.listed_servers &&
        size > 3 * MAX(healthy_size, SMALLEST_RECORD))
        verdict_fail(CHECK_BOUNDED, NULL,
                     "with %zu of %zu servers away, the record has grown from "
                     "%zu to %zu bytes",
                     away, plan.listed_servers, healthy_size, size);
}

static void check_traffic(size_t proxy, size_t second)
{
    uint64_t *earlier = &earlier_bytes[proxy][second % WINDOW_SECONDS];
    /* The items that fill a server count as the proxies' own, and move at migration_rate. */
    uint64_t since = time_ago(WINDOW_SECONDS * SECOND);
    bool hands_back = plan_has(TOGGLE(HAND_BACK)) && outages_since(rings_any_members(), since);
    bool moves_filling =
        plan_has(TOGGLE(FULL_SERVERS)) && (rings_changed_since(since) || hands_back);
    /* Each unfinished change adds holders and marks to every move, and has the copying begin anew.
     */
    bool has_many_rings = rings_in_play(RECORD_MOST_FORMERS + 1) != NULL;
    if (traffic[proxy].own_bytes - *earlier > MOST_BYTES_IN_WINDOW && !moves_filling &&
        !has_many_rings)
        verdict_fail(CHECK_BOUNDED, NULL, "%s has had %.0f MB of its own traffic within %d s",
                     proxy_name(proxy), (double)(traffic[proxy].own_bytes - *earlier) / 1e6,
                     WINDOW_SECONDS);
    *earlier = traffic[proxy].own_bytes;
}

/* The manual allows `threads` + 3 connections to a server. Each thread's loop takes a few more. */
static void check_resources(const struct process *process)
{
    size_t descriptors = 16 + 4 * (plan.threads + MOST_SCANS) +
                         (plan.servers + plan.mirror_servers) * (plan.threads + 3) +
                         CLIENTS_MOST_CONNECTIONS;
    size_t memory = (12 + 6 * plan.threads) * MEBIBYTE + plan.servers * MEBIBYTE / 8;
    if (process->descriptor_count > descriptors)
        verdict_fail(CHECK_BOUNDED, NULL, "%s has %zu descriptors open", process->name,
                     process->descriptor_count);
    if (process->memory.bytes > memory)
        verdict_fail(CHECK_BOUNDED, NULL, "%s has allocated %zu MiB", process->name,
                     process->memory.bytes / MEBIBYTE);
}

static void watch(void *unused)
{
    size_t healthy_size = record_largest_size();
    for (size_t second = 0;; second++) {
        thread_sleep(SECOND);
        check_record(healthy_size);
        PROXIES_EACH (proxy) {
            check_traffic(proxy, second);
            if (proxy_process(proxy) != NULL)
                check_resources(proxy_process(proxy));
        }
    }
}

void bounded_init(void)
{
    thread_start(NULL, watch, NULL);
}

static void count_lasting(void *count, struct slice key, struct slice value, int64_t seconds)
{
    *(size_t *)count += seconds == 0 && slice_starts_with(key, SLICE("mcring:"));
}

/* Returns the most requests that any proxy sends in that time. */
static uint64_t watch_idle_proxies(void)
{
    static uint64_t before[MOST_PROXIES];
    uint64_t most = 0;
    PROXIES_EACH (proxy)
        before[proxy] = traffic[proxy].messages;
    thread_sleep(IDLE_SECONDS * SECOND);
    PROXIES_EACH (proxy)
        most = MAX(most, traffic[proxy].messages - before[proxy]);
    return most;
}

/* A proxy is not idle while it repairs what has just happened, so it gets time to finish. */
void bounded_check_idleness(void)
{
    uint64_t sent = watch_idle_proxies(), most = MOST_IDLE_MESSAGES * IDLE_SECONDS;
    for (size_t seconds = 0; sent > most && seconds < (IS_SLOW ? 240 : 60); seconds += IDLE_SECONDS)
        sent = watch_idle_proxies();
    if (sent > most)
        verdict_fail(CHECK_BOUNDED, NULL, "a proxy sends %.1f requests a second while it is idle",
                     (double)sent / IDLE_SECONDS);
    SET_EACH (server, rings_wanted()->members) {
        size_t count = 0;
        memcached_each(server_process(server), count_lasting, &count);
        if (count > MOST_LASTING_ITEMS)
            verdict_fail(CHECK_BOUNDED, NULL, "%s has %zu of the proxies' items that never expire",
                         server_name(server), count);
    }
}

static void count_segment(void *count, struct slice key, struct slice value, int64_t seconds)
{
    *(size_t *)count += slice_starts_with(key, SLICE(FLEET_KEY_PREFIX "segment:"));
}

void bounded_check_segments(void)
{
    thread_sleep((SPENT_JOURNAL_SECONDS + IDLE_SECONDS) * SECOND);
    SET_EACH (server, rings_wanted()->members) {
        size_t count = 0;
        memcached_each(server_process(server), count_segment, &count);
        if (count > 0)
            verdict_fail(CHECK_BOUNDED, NULL, "%s still has %zu segments of journals",
                         server_name(server), count);
    }
}

/* A lookup that is still running has memory of its own, and the process does not wait for it. */
void bounded_check_exit(const struct process *process)
{
    bool is_alone = process->threads.next == process->threads.previous;
    if (is_alone && (process->memory.count > 0 || process->descriptor_count > 0))
        verdict_fail(CHECK_BOUNDED, NULL, "%s has exited with %zu bytes and %zu descriptors in use",
                     process->name, process->memory.bytes, process->descriptor_count);
}
