#include "simulator/large_run.h"

#include <stdio.h>

#include "simulator/checks/bounded.h"
#include "simulator/checks/progress.h"
#include "simulator/faults/fault.h"
#include "simulator/run.h"
#include "simulator/world/load.h"
#include "simulator/world/record.h"

#define STEP (5 * MILLISECOND)
#define OUTAGE (12 * SECOND)
#define LONGEST_RETURN (8 * SECOND)
/* Far beyond its bounds, a run would only take hours and all the memory. */
#define MOST_BYTES_IN_PHASE UINT64_C(2000000000)
#define MOST_MEMORY UINT64_C(8000000000)

struct phase {
    uint64_t began_at;
    struct traffic before;
};

static struct phase begin_phase(void)
{
    return (struct phase){time_now(), bounded_traffic()};
}

static uint64_t memory_of_proxies(void)
{
    uint64_t sum = 0;
    PROXIES_EACH (proxy)
        sum += proxy_process(proxy) != NULL ? proxy_process(proxy)->memory.bytes : 0;
    return sum;
}

static void report(const char *name, struct phase phase)
{
    struct traffic now = bounded_traffic();
    double seconds = in_seconds(time_now() - phase.began_at);
    printf("%-14s %8.1f %12.0f %12.0f %10.2f %10.2f %10zu %12.1f\n", name, seconds,
           (double)(now.messages - phase.before.messages) / seconds,
           (double)(now.own_messages - phase.before.own_messages) / seconds,
           (double)(now.bytes - phase.before.bytes) / seconds / 1e6,
           (double)(now.own_bytes - phase.before.own_bytes) / seconds / 1e6, record_largest_size(),
           (double)memory_of_proxies() / (double)plan.proxies / 1e6);
}

/* Returns false if the phase was cut short. */
static bool measure(const char *name, uint64_t span)
{
    struct phase phase = begin_phase();
    bool is_bounded = true;
    while (is_bounded && time_now() < phase.began_at + span) {
        thread_sleep(STEP);
        is_bounded = bounded_traffic().bytes - phase.before.bytes < MOST_BYTES_IN_PHASE &&
                     memory_of_proxies() < MOST_MEMORY;
    }
    report(name, phase);
    if (!is_bounded) {
        puts("The run is cut short, since its traffic or its memory has grown too far.");
        verdict_fail(CHECK_BOUNDED, NULL, "the run was cut short");
    }
    return is_bounded;
}

static void set_away(struct server_set servers, bool is_away)
{
    (is_away ? outages_begin : outages_end)(servers, SEVERITY_TOTAL);
    SET_EACH (server, servers)
        fault_set_links(server, NO_PROXY, CUT_BOTH_WAYS, is_away);
}

void large_run(void)
{
    printf("%-14s %8s %12s %12s %10s %10s %10s %12s\n", "phase", "seconds", "messages/s",
           "own ones", "MB/s", "own ones", "record, B", "MB a proxy");
    struct phase phase = begin_phase();
    if (!run_start_pool())
        return;
    report("starting", phase);
    thread_sleep(5 * SECOND);
    phase = begin_phase();
    bounded_check_idleness();
    report("idle", phase);
    load_start();
    measure("under load", 5 * SECOND);
    set_away(set_below(plan.servers / 3), true);
    if (!measure("a third away", OUTAGE))
        return;
    set_away(set_below(plan.servers / 3), false);
    if (measure("returning", LONGEST_RETURN))
        progress_await();
}
