#include "simulator/scenarios/traps.h"

#include "simulator/checks/verdict.h"
#include "simulator/faults/fault.h"
#include "simulator/world/proxies.h"
#include "simulator/world/servers.h"

#define LONGEST_WAIT_MS 20000

static struct trap *lasting;
static size_t lasting_count;
static const struct trap *awaited;
static struct thread *waiter;

static bool fits(const struct trap *trap, size_t server, size_t proxy, struct slice line)
{
    return (trap->proxy == SIZE_MAX || trap->proxy == proxy) &&
           (trap->server == SIZE_MAX || trap->server == server) &&
           slice_starts_with(line, slice_of(trap->verb)) &&
           memmem(line.data, line.length, trap->text, strlen(trap->text)) != NULL;
}

/* A message that times out has found its server out of reach. */
static void note_delay(struct fault *fault)
{
    bool is_long = fault->duration >= plan.timeout;
    outages_begin(set_of(fault->server), is_long ? SEVERITY_PARTIAL : SEVERITY_DELAY);
    if (is_long)
        outages_note_cut(fault->server, fault->proxy, true);
    thread_sleep(fault->duration);
    if (is_long)
        outages_note_cut(fault->server, fault->proxy, false);
    outages_end(set_of(fault->server), is_long ? SEVERITY_PARTIAL : SEVERITY_DELAY);
}

static struct hindrance spring(const struct trap *trap, size_t server, size_t proxy,
                               struct slice line)
{
    struct hindrance hindrance = {trap->delay * MILLISECOND, trap->reply_delay * MILLISECOND};
    uint64_t duration = hindrance.command_delay + hindrance.reply_delay;
    verdict_note_fault("\"%.*s\" from %s to %s is trapped for %.3f s", (int)MIN(line.length, 50),
                       line.data, proxy_name(proxy), server_name(server), in_seconds(duration));
    if (duration > 0)
        fault_start((struct fault){note_delay, {0}, server, proxy, duration});
    return hindrance;
}

struct hindrance traps_meet(size_t server, size_t proxy, struct slice line)
{
    const struct trap *trap = awaited;
    if (trap != NULL && fits(trap, server, proxy, line)) {
        awaited = NULL;
        thread_wake(waiter);
        return spring(trap, server, proxy, line);
    }
    ARRAY_EACH (other, lasting, lasting_count) {
        if (fits(other, server, proxy, line))
            return spring(other, server, proxy, line);
    }
    return (struct hindrance){0};
}

bool await_command_for(uint64_t milliseconds, struct trap trap)
{
    uint64_t end = time_now() + milliseconds * MILLISECOND;
    awaited = &trap;
    waiter = thread_current();
    while (awaited != NULL && time_now() < end)
        thread_wait(end);
    bool has_come = awaited == NULL;
    awaited = NULL;
    return has_come;
}

void await_command(struct trap trap)
{
    if (!await_command_for(LONGEST_WAIT_MS, trap))
        verdict_fail(CHECK_SCRIPT, NULL, "no \"%s\" with \"%s\" has come", trap.verb, trap.text);
}

void delay_commands(struct trap trap)
{
    APPEND(lasting, lasting_count, trap);
}

void traps_clear(void)
{
    lasting_count = 0;
}
