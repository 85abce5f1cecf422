/* Faults of proxies. */
#include "simulator/faults/kinds.h"
#include "simulator/world/clients.h"
#include "simulator/world/load.h"

static void start_again(struct fault *fault)
{
    fault_wait(fault, chance_one_in(&fault->chance, 2) ? MILLISECOND : fault->duration);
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

static void hold(struct fault *fault, enum pause pause, size_t thread, const char *what)
{
    struct process *process = proxy_process(fault->proxy);
    if (process == NULL)
        return;
    verdict_note_fault("%s %s", proxy_name(fault->proxy), what);
    process_pause(process, pause, thread);
    fault_wait(fault, fault->duration);
    if (process != proxy_process(fault->proxy))
        return;
    verdict_note_fault("%s goes on", proxy_name(fault->proxy));
    process_resume(process, pause, thread);
    proxy_note_resumption(fault->proxy);
    load_surge();
}

void fault_proxy_pause(struct fault *fault)
{
    hold(fault, PAUSE_WHOLE, 0, "is paused");
}

void fault_proxy_suspend(struct fault *fault)
{
    hold(fault, PAUSE_WITH_CLOCK, 0, "is suspended");
}

void fault_control_pause(struct fault *fault)
{
    hold(fault, PAUSE_THREAD, 0, "has its control thread paused");
}

void fault_thread_pause(struct fault *fault)
{
    size_t thread =
        chance_one_in(&fault->chance, 2) ? 0 : chance_between(&fault->chance, 1, plan.threads);
    if (thread == 0)
        fault_control_pause(fault);
    else
        hold(fault, PAUSE_THREAD, thread, "has a worker paused");
}
