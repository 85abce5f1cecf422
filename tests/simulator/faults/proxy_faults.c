/* Faults of proxies. */
#include "simulator/faults/kinds.h"
#include "simulator/world/clients.h"
#include "simulator/world/load.h"

#define LONGEST_ABSENCE (2 * SECOND)

static void start_again(struct fault *fault)
{
    fault_wait(fault, chance_below(&fault->chance, MIN(fault->duration, LONGEST_ABSENCE)));
    if (proxy_process(fault->proxy) == NULL)
        verdict_note_fault("%s starts", proxy_name(fault->proxy));
    proxy_start(fault->proxy);
}

void fault_proxy_death(struct fault *fault)
{
    verdict_note_fault("%s is killed", proxy_name(fault->proxy));
    proxy_kill(fault->proxy);
    start_again(fault);
}

void fault_proxy_stop(struct fault *fault)
{
    verdict_note_fault("%s is told to stop", proxy_name(fault->proxy));
    clients_disconnect(fault->proxy);
    proxy_stop(fault->proxy);
    start_again(fault);
}

static void hold(struct fault *fault, bool suspends)
{
    verdict_note_fault("%s is %s", proxy_name(fault->proxy), suspends ? "suspended" : "paused");
    struct process *process = proxy_pause(fault->proxy, suspends);
    fault_wait(fault, fault->duration);
    verdict_note_fault("%s goes on", proxy_name(fault->proxy));
    proxy_resume(fault->proxy, process, suspends);
    load_surge(fault->server);
}

void fault_proxy_pause(struct fault *fault)
{
    hold(fault, false);
}

void fault_proxy_suspend(struct fault *fault)
{
    hold(fault, true);
}
