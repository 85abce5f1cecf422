#include "simulator/faults/schedule.h"

#include "simulator/checks/fresh.h"
#include "simulator/faults/kinds.h"
#include "simulator/faults/message_faults.h"
#include "simulator/world/clients.h"
#include "simulator/world/load.h"

#define MOST_AT_ONCE 5
#define SHORTEST_FAULT (20 * MILLISECOND)
#define POLL_PERIOD (100 * MILLISECOND)
#define PROXY_LIFETIME (5 * SECOND)
#define LONGEST_RETURN (20 * SECOND)

static const struct {
    toggle_set toggle;
    fault_kind *run;
} kinds[] = {
    {TOGGLE(SERVER_DEATH), fault_server_death},
    {TOGGLE(SERVER_FREEZE), fault_server_freeze},
    {TOGGLE(SERVER_CUT), fault_server_cut},
    {TOGGLE(SERVER_FLAP), fault_server_flap},
    {TOGGLE(SERVER_MOVE), fault_server_move},
    {TOGGLE(ZONE_LOSS), fault_zone_loss},
    {TOGGLE(NODE_REBOOT), fault_node_reboot},
    {TOGGLE(EVICTION), fault_eviction},
    {TOGGLE(FULL_SERVERS), fault_crowding},
    {TOGGLE(EXTSTORE), fault_move_to_disk},
    {TOGGLE(LINK_CUT), fault_link_cut},
    {TOGGLE(LINK_SLOW), fault_link_slow},
    {TOGGLE(LINK_RESET), fault_link_reset},
    {TOGGLE(CROSSED_CUTS), fault_crossed_cuts},
    {TOGGLE(CLOGGING), fault_clogging},
    {TOGGLE(ISOLATION), fault_isolation},
    {TOGGLE(DNS_OUTAGE), fault_dns_outage},
    {TOGGLE(PROXY_DEATH), fault_proxy_death},
    {TOGGLE(PROXY_STOP), fault_proxy_stop},
    {TOGGLE(PROXY_PAUSE), fault_proxy_pause},
    {TOGGLE(PROXY_SUSPEND), fault_proxy_suspend},
    {TOGGLE(THREAD_PAUSE), fault_thread_pause},
    {TOGGLE(RELOAD), fault_reload},
    {TOGGLE(ODD_LIST), fault_odd_list},
    {TOGGLE(RESIZE), fault_resize},
    {TOGGLE(REPLACEMENT), fault_replacement},
};

static bool is_churning;

static struct fault any_fault(struct chance *chance, fault_kind *kind)
{
    struct fault fault = {kind, {chance_bits(chance)}};
    fault.server = set_pick(rings_any_members(), &fault.chance);
    fault.proxy = fault_pick_proxy(&fault.chance);
    fault.duration = chance_one_in(&fault.chance, 2)
                         ? chance_between(&fault.chance, SHORTEST_FAULT, plan.longest_fault)
                         : chance_magnitude(&fault.chance, SHORTEST_FAULT, plan.longest_fault);
    return fault;
}

static bool may_add_fault(void)
{
    if (plan_has(TOGGLE(OVERLAP)))
        return faults_running() < MOST_AT_ONCE;
    return faults_running() == 0 && rings_in_play(1) == NULL &&
           !outages_since(rings_wanted()->members, time_now());
}

static void leave_permanent_faults(struct chance *chance)
{
    for (size_t count = chance_between(chance, 1, 1 + plan_has(TOGGLE(OVERLAP))); count > 0;
         count--) {
        fault_kind *kind = CHANCE_OF(chance, fault_kind *, fault_server_death, fault_server_freeze,
                                     fault_server_cut, fault_link_cut);
        struct fault fault = any_fault(chance, kind);
        fault.is_permanent = true;
        fault_start(fault);
    }
}

/* With overlap, the permanent faults begin before the others end. */
void schedule_run(void)
{
    struct chance chance = *CHANCE("schedule");
    fault_kind *chosen[COUNT_OF(kinds)];
    size_t count = 0;
    ARRAY_EACH (kind, kinds, COUNT_OF(kinds)) {
        if (plan_has(kind->toggle))
            chosen[count++] = kind->run;
    }
    message_faults_start();
    for (uint64_t end = time_now() + plan.fault_phase; time_now() < end;) {
        if (count > 0 && may_add_fault())
            fault_start(any_fault(&chance, chosen[chance_below(&chance, count)]));
        thread_sleep(chance_below(&chance, 2 * plan.fault_spacing));
    }
    message_faults_stop();
    if (plan_has(TOGGLE(PERMANENT)) && plan_has(TOGGLE(OVERLAP))) {
        leave_permanent_faults(&chance);
        thread_sleep(chance_below(&chance, 2 * SECOND));
    }
    for (; faults_running() > 0; thread_sleep(POLL_PERIOD))
        faults_cure_all();
    if (plan_has(TOGGLE(PERMANENT)) && !plan_has(TOGGLE(OVERLAP)))
        leave_permanent_faults(&chance);
    thread_sleep(POLL_PERIOD);
    verdict_note_fault("there will be no more faults");
}

/* Short-lived proxies */

static void churn(void *context)
{
    size_t proxy = proxy_on_host(((const struct process *)context)->host);
    struct chance chance = *CHANCE("churn");
    chance.state += proxy;
    for (thread_sleep(chance_below(&chance, PROXY_LIFETIME)); is_churning;) {
        bool is_killed = chance_one_in(&chance, 2);
        verdict_note_fault("%s is %s, and replaced", proxy_name(proxy),
                           is_killed ? "killed" : "stopped");
        clients_disconnect(proxy);
        (is_killed ? proxy_kill : proxy_stop)(proxy);
        thread_sleep(MILLISECOND);
        proxy_start(proxy);
        thread_sleep(chance_between(&chance, PROXY_LIFETIME * 9 / 10, PROXY_LIFETIME));
    }
}

void schedule_start_churn(void)
{
    is_churning = true;
    PROXIES_EACH (proxy) {
        if (proxy_process(proxy) != NULL)
            thread_start(NULL, churn, proxy_process(proxy));
    }
}

void schedule_stop_churn(void)
{
    is_churning = false;
}

/* Old values on stand-ins */

static bool hides_old_value(size_t server)
{
    KEYS_EACH (key, KEY_REGISTER) {
        if (set_has(key_servers(key), server) && set_count(fresh_old_copies(key)) > 0)
            return true;
    }
    return false;
}

void schedule_expose_old_values(void)
{
    SET_EACH (server, rings_wanted()->members) {
        if (!hides_old_value(server))
            continue;
        verdict_note_fault("%s is cut off, to see what its stand-ins hold", server_name(server));
        outages_begin(set_of(server), SEVERITY_TOTAL);
        fault_set_links(server, NO_PROXY, CUT_WITH_RESETS, true);
        for (size_t round = 0; round < 3; round++) {
            load_read_old_values();
            thread_sleep(4 * POLL_PERIOD);
        }
        fault_set_links(server, NO_PROXY, CUT_WITH_RESETS, false);
        outages_end(set_of(server), SEVERITY_TOTAL);
        for (uint64_t end = time_now() + LONGEST_RETURN;
             time_now() < end && outages_since(set_of(server), time_now());)
            thread_sleep(POLL_PERIOD);
    }
}
