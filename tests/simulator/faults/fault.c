#include "simulator/faults/fault.h"

#include <stdlib.h>

#include "simulator/kernel/network.h"
#include "simulator/world/load.h"

#define MOST_PARTLY_REACHABLE 3

static struct list running = {&running, &running};

static struct fault *fault_at(struct list *node)
{
    return CONTAINER_OF(node, struct fault, node);
}

static void run(void *context)
{
    struct fault *fault = context;
    thread_sleep(fault->onset);
    fault->run(fault);
    list_remove(&fault->node);
    free(fault);
}

void fault_start(struct fault model)
{
    struct fault *fault = allocate(1, sizeof *fault);
    *fault = model;
    if (!fault->is_permanent)
        list_append(&running, &fault->node);
    fault->thread = thread_start(NULL, run, fault);
}

size_t fault_pick_proxy(struct chance *chance)
{
    return plan_has(TOGGLE(SICK_PROXY)) ? 0 : chance_below(chance, plan.proxies);
}

void fault_wait(struct fault *fault, uint64_t span)
{
    uint64_t until = fault->is_permanent ? NEVER : time_now() + span;
    while (!fault->is_cured && time_now() < until)
        thread_wait(until);
}

size_t faults_running(void)
{
    size_t count = 0;
    LIST_EACH (node, &running)
        count++;
    return count;
}

static void cure(struct fault *fault)
{
    fault->is_cured = true;
    thread_wake(fault->thread);
}

void faults_cure_one(struct chance *chance)
{
    size_t skipped = chance_below(chance, faults_running());
    LIST_EACH (node, &running) {
        if (skipped-- == 0)
            cure(fault_at(node));
    }
}

void faults_cure_all(void)
{
    LIST_EACH (node, &running)
        cure(fault_at(node));
}

/* Outages */

static struct server_set partly_reachable(void)
{
    return set_union(outages_faulty(SEVERITY_DELAY), outages_faulty(SEVERITY_PARTIAL));
}

bool faults_leave_witness(struct server_set members)
{
    SET_EACH (server, set_common(members, rings_common_members())) {
        if (outages_keeps_record(server))
            return true;
    }
    return false;
}

bool fault_claim(struct server_set servers, enum severity severity)
{
    if (!faults_leave_witness(set_minus(rings_common_members(), servers)) ||
        (severity != SEVERITY_TOTAL &&
         set_count(set_union(partly_reachable(), servers)) > MOST_PARTLY_REACHABLE))
        return false;
    outages_begin(servers, severity);
    if (severity != SEVERITY_DELAY)
        load_surge();
    return true;
}

void fault_release(struct server_set servers, enum severity severity)
{
    outages_end(servers, severity);
    if (severity != SEVERITY_DELAY)
        load_surge();
}

/* Links */

static void set_link(size_t server, size_t proxy, enum cut cut, bool is_cut)
{
    struct link *there = network_link(proxy_host(proxy), server);
    struct link *back = network_link(server, proxy_host(proxy));
    unsigned step = is_cut ? 1 : -1U;
    there->drops += cut == CUT_BOTH_WAYS || cut == CUT_TOWARD_SERVER ? step : 0;
    back->drops += cut == CUT_BOTH_WAYS || cut == CUT_TOWARD_PROXY ? step : 0;
    there->refusals += cut == CUT_WITH_RESETS ? step : 0;
}

void fault_set_links(size_t server, size_t proxy, enum cut cut, bool is_cut)
{
    PROXIES_EACH (each) {
        if (proxy == NO_PROXY || proxy == each)
            set_link(server, each, cut, is_cut);
    }
    if (proxy != NO_PROXY && server < plan.servers)
        outages_note_cut(server, proxy, is_cut);
}

const char *cut_name(enum cut cut)
{
    static const char *const names[] = {"both ways", "toward the server", "toward the proxy",
                                        "with resets"};
    return names[cut];
}
