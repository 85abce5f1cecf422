#include "simulator/run.h"

#include "simulator/checks/bounded.h"
#include "simulator/checks/harm.h"
#include "simulator/checks/herds.h"
#include "simulator/checks/mirrored.h"
#include "simulator/checks/outages.h"
#include "simulator/checks/progress.h"
#include "simulator/faults/mirror_faults.h"
#include "simulator/faults/schedule.h"
#include "simulator/kernel/network.h"
#include "simulator/large_run.h"
#include "simulator/world/clients.h"
#include "simulator/world/directory.h"
#include "simulator/world/load.h"
#include "simulator/world/mirror.h"
#include "simulator/world/proxies.h"
#include "simulator/world/servers.h"

#define QUICK_RETRANSMISSION (20 * MILLISECOND)
#define REAL_RETRANSMISSION (120 * SECOND)
#define LONGEST_START_GAP (300 * MILLISECOND)

static bool is_over;

bool run_start_pool(void)
{
    struct chance chance = *CHANCE("starts");
    uint64_t longest_gap = plan.is_large
                               ? 10 * SECOND / plan.proxies
                               : chance_magnitude(&chance, MICROSECOND, LONGEST_START_GAP);
    PROXIES_EACH (proxy) {
        proxy_start(proxy);
        thread_sleep(chance_below(&chance, longest_gap));
    }
    thread_sleep(2 * SECOND);
    if (!progress_await())
        return false;
    load_fill();
    bounded_init();
    return true;
}

void run_stop_pool(void)
{
    PROXIES_EACH (proxy) {
        clients_disconnect(proxy);
        proxy_stop(proxy);
    }
}

static void run_faults(void)
{
    if (!run_start_pool())
        return;
    load_start();
    mirror_start_region();
    herds_start();
    mirror_faults_start();
    if (plan_has(TOGGLE(CHURN)))
        schedule_start_churn();
    schedule_run();
    mirror_faults_stop();
    bool is_whole = progress_await() && !plan_has(TOGGLE(PERMANENT));
    schedule_stop_churn();
    if (is_whole)
        schedule_expose_old_values();
    load_stop();
    herds_stop();
    progress_await_replies();
    mirrored_check();
    if (is_whole && !plan_has(TOGGLE(CHURN)) && progress_await())
        bounded_check_idleness();
    run_stop_pool();
}

static void direct(void *scenario)
{
    if (scenario != NULL)
        scenario_run(scenario);
    else
        (plan.is_large ? large_run : run_faults)();
    is_over = true;
}

static void build_network(void)
{
    network_init(&(struct network_options){
        .hosts = proxy_host(plan.proxies),
        .delay = plan.network_delay,
        .sent_late = outages_note_late_message,
        .buffer_size = plan.is_large ? (size_t)1 << 20
                                     : CHANCE_OF(CHANCE("buffers"), size_t, 64, 256, 4096) << 10,
        .longest_retransmission =
            plan_has(TOGGLE(BACKOFF)) || plan.is_large ? REAL_RETRANSMISSION : QUICK_RETRANSMISSION,
        .splits = chance_one_in(CHANCE("splits"), 3) && !plan.is_large,
    });
}

void run(struct verdict *verdict, const struct scenario *scenario)
{
    verdict_open(verdict);
    plan_print();
    threads_init();
    build_network();
    servers_init();
    rings_init();
    directory_init();
    keys_init();
    mirror_init();
    proxies_init();
    outages_watch();
    harm_init();
    progress_init();
    thread_start(NULL, direct, (void *)scenario);
    while (!is_over && time_step())
        continue;
    verdict_close();
}
