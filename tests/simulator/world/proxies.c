#include "simulator/world/proxies.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>

#include "simulator/checks/bounded.h"
#include "simulator/checks/verdict.h"
#include "simulator/kernel/event_loop.h"
#include "simulator/world/directory.h"
#include "simulator/world/mirror.h"
#include "simulator/world/servers.h"

/* A new proxy has this long to give its first answer, and one that was paused to catch up. */
#define WARM_UP (SECOND + 20 * plan.network_delay)
#define LONGEST_STOP (60 * SECOND)
#define STOP_POLL (20 * MILLISECOND)
#define LARGEST_DRIFT 2000
#define LARGEST_CLOCK_ERROR (300 * MILLISECOND)
#define FEW_HINTS 12

struct host {
    char name[8];
    struct chance chance;
    const struct ring *ring;
    struct bytes file;
    struct process *process;
    bool is_stopping;
    uint64_t first_command_at;
    uint64_t resumed_at;
    uint64_t well_from; /* It counts only while the process runs and is not paused. */
};

static struct host hosts[MOST_PROXIES];
static uint64_t last_edit;
static uint64_t last_exit;

/* The file */

static void write_duration(struct bytes *out, const char *setting, uint64_t duration)
{
    bytes_printf(out, "%s = %" PRIu64 "ms\n", setting, duration / MILLISECOND);
}

static void write_proxy_section(size_t proxy, struct bytes *out)
{
    bytes_printf(out, "[proxy]\nthreads = %u\nslow_log_threshold = off\n", plan.threads);
    bytes_printf(out, "migration_rate = %u\n", plan.migration_rate);
    if (plan_has(TOGGLE(NO_DUMPS) | TOGGLE(NO_EVICTIONS)))
        bytes_printf(out, "migration_window = 15s\n");
    if (plan_has(TOGGLE(HAND_BACK)))
        bytes_printf(out, "hand_back = on\n");
    if (plan_has(TOGGLE(HOT_CACHE)))
        bytes_printf(out, "hot_key_rate = 2\n");
    if (plan_has(TOGGLE(FEW_HINTS)))
        bytes_printf(out, "max_hints = %d\n", FEW_HINTS);
    if (plan.zones > 0)
        bytes_printf(out, "zone = zone%zu\n", proxy % plan.zones);
}

static void write_pool_section(const struct ring *ring, struct bytes *out)
{
    static const char *const discoveries[] = {[SOURCE_DISCOVER] = "discover",
                                              [SOURCE_DISCOVER_SRV] = "discover_srv",
                                              [SOURCE_DISCOVER_CLUSTER] = "discover_cluster"};
    bytes_printf(out, "[pool main]\nfailure_limit = %u\n", plan.failure_limit);
    write_duration(out, "timeout", plan.timeout);
    write_duration(out, "probe_interval", plan.probe_interval);
    write_duration(out, "failover_ttl", plan.failover_ttl);
    write_duration(out, "refresh_interval", plan.refresh_interval);
    if (plan_has(TOGGLE(FLEET)))
        bytes_printf(out, "fleet = shop\n");
    if (plan_has(TOGGLE(SERVER_TOKENS)))
        bytes_printf(out, "cas_tokens = server\n");
    if (plan_has(TOGGLE(NO_FAILOVER)))
        bytes_printf(out, "failover = off\n");
    if (plan_has(TOGGLE(HOT_CACHE)))
        write_duration(out, "hot_cache_ttl", plan.hot_cache_ttl);
    if (plan_has(TOGGLE(MISS_WAIT)))
        write_duration(out, "miss_wait", plan.miss_wait);
    if (plan.source >= SOURCE_DISCOVER) {
        bytes_printf(out, "%s = " DIRECTORY_NAME "\n", discoveries[plan.source]);
        write_duration(out, "discover_grace", plan.discover_grace);
    }
    ring_write(ring, plan.source < SOURCE_DISCOVER, out);
}

void proxy_reload(size_t proxy, const struct ring *ring)
{
    struct host *host = &hosts[proxy];
    last_edit = ring != host->ring ? time_now() : last_edit;
    host->ring = ring;
    bytes_free(&host->file);
    write_proxy_section(proxy, &host->file);
    write_pool_section(ring, &host->file);
    mirror_write_settings(&host->file);
    if (proxy_process(proxy) != NULL)
        event_loops_signal(host->process, SIGHUP);
}

const struct ring *proxy_ring(size_t proxy)
{
    return hosts[proxy].ring;
}

uint64_t proxies_last_edit(void)
{
    return last_edit;
}

void proxies_init(void)
{
    PROXIES_EACH (proxy) {
        struct host *host = &hosts[proxy];
        snprintf(host->name, sizeof host->name, "p%u", (uint16_t)proxy);
        host->chance = *CHANCE(host->name);
        proxy_reload(proxy, rings_wanted());
    }
}

/* Processes */

struct process *proxy_process(size_t proxy)
{
    struct process *process = hosts[proxy].process;
    return process != NULL && process->state == PROCESS_RUNNING ? process : NULL;
}

static void on_exit_of(struct process *process, int status)
{
    size_t proxy = proxy_on_host(process->host);
    if (status != 0 || !hosts[proxy].is_stopping)
        verdict_fail(CHECK_PROGRESS, NULL, "%s has exited with status %d", process->name, status);
    last_exit = time_now();
    bounded_check_exit(process);
}

void proxy_start(size_t proxy)
{
    struct host *host = &hosts[proxy];
    if (proxy_process(proxy) != NULL)
        return;
    struct process *process = host->process = allocate(1, sizeof *process);
    *process = (struct process){host->name,
                                proxy_host(proxy),
                                &host->file,
                                {chance_bits(&host->chance)},
                                .longest_stall = plan.longest_stall,
                                .exited = on_exit_of};
    process->tick = CHANCE_OF(&host->chance, uint64_t, 1, 4, 4) * MILLISECOND;
    if (plan_has(TOGGLE(DRIFT))) {
        process->drift = (int64_t)chance_below(&host->chance, 2 * LARGEST_DRIFT) - LARGEST_DRIFT;
        process->wall_clock_error =
            (int64_t)(chance_below(&host->chance, 2 * LARGEST_CLOCK_ERROR) - LARGEST_CLOCK_ERROR);
    }
    host->is_stopping = false;
    host->first_command_at = NEVER;
    host->well_from = time_now() + WARM_UP;
    process_start(process);
}

void proxy_kill(size_t proxy)
{
    if (proxy_process(proxy) == NULL)
        return;
    last_exit = time_now();
    process_kill(hosts[proxy].process);
}

void proxy_stop(size_t proxy)
{
    struct process *process = proxy_process(proxy);
    if (process == NULL)
        return;
    if (!hosts[proxy].is_stopping)
        event_loops_signal(process, SIGTERM);
    hosts[proxy].is_stopping = true;
    for (uint64_t waited = 0; process->state != PROCESS_ENDED; thread_sleep(STOP_POLL)) {
        waited += process_is_paused(process) ? 0 : STOP_POLL;
        if (waited > LONGEST_STOP) {
            verdict_fail(CHECK_PROGRESS, NULL, "%s does not stop", process->name);
            process_kill(process);
        }
    }
}

void proxy_note_resumption(size_t proxy)
{
    hosts[proxy].resumed_at = time_now();
    hosts[proxy].well_from = time_now() + WARM_UP;
}

uint64_t proxy_resumed_at(size_t proxy)
{
    const struct process *process = proxy_process(proxy);
    return process != NULL && process_is_paused(process) ? NEVER : hosts[proxy].resumed_at;
}

void proxy_note_command(size_t proxy)
{
    hosts[proxy].first_command_at = MIN(hosts[proxy].first_command_at, time_now());
}

uint64_t proxy_first_command_at(size_t proxy)
{
    return hosts[proxy].first_command_at;
}

bool proxy_takes_clients(size_t proxy)
{
    return proxy_process(proxy) != NULL && !hosts[proxy].is_stopping;
}

bool proxy_was_unwell_since(size_t proxy, uint64_t time)
{
    const struct host *host = &hosts[proxy];
    return !proxy_takes_clients(proxy) || process_is_paused(host->process) ||
           host->well_from >= time;
}

uint64_t proxies_last_exit(void)
{
    return last_exit;
}

const char *proxy_name(size_t proxy)
{
    return hosts[proxy].name;
}
