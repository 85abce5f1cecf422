#include "simulator/faults/mirror_faults.h"

#include "simulator/faults/fault.h"
#include "simulator/kernel/network.h"
#include "simulator/world/mirror.h"

#define SHORTEST_FAULT (20 * MILLISECOND)
#define LONGEST_DELAY (200 * MILLISECOND)
#define FILL_TIME (3 * SECOND) /* By then the mirror has all the first values. */
#define POLL_PERIOD (100 * MILLISECOND)

static bool is_running;
static bool has_killed;
static size_t threads;

static void freeze(size_t server, uint64_t span)
{
    verdict_note_fault("%s of the mirror freezes for %.2f s", server_name(server),
                       in_seconds(span));
    server_freeze(server);
    thread_sleep(span);
    server_thaw(server);
}

static void restart(size_t server, uint64_t span)
{
    verdict_note_fault("%s of the mirror dies for %.2f s", server_name(server), in_seconds(span));
    has_killed = true;
    server_kill(server, false);
    thread_sleep(span);
    server_start(server);
}

static void cut(size_t server, size_t proxy, uint64_t span, struct chance *chance)
{
    enum cut kind = chance_below(chance, CUT_KINDS);
    verdict_note_fault("%s of the mirror is cut off from %s for %.2f s (%s)", server_name(server),
                       proxy == NO_PROXY ? "all" : proxy_name(proxy), in_seconds(span),
                       cut_name(kind));
    fault_set_links(server, proxy, kind, true);
    thread_sleep(span);
    fault_set_links(server, proxy, kind, false);
}

/* The copies of that proxy are then overtaken by those of the others. */
static void slow_down(size_t server, size_t proxy, uint64_t span, struct chance *chance)
{
    struct link *link = network_link(proxy_host(proxy), server);
    link->delay = chance_magnitude(chance, MILLISECOND, LONGEST_DELAY);
    verdict_note_fault("the link from %s to %s of the mirror is slow for %.2f s", proxy_name(proxy),
                       server_name(server), in_seconds(span));
    thread_sleep(span);
    link->delay = 0;
}

/* A fleet assumes that all its proxies reach some server. One that is only frozen keeps its record.
 */
static void strike(size_t server, struct chance *chance)
{
    uint64_t span = chance_magnitude(chance, SHORTEST_FAULT, plan.longest_fault);
    size_t proxy = chance_below(chance, plan.proxies);
    size_t kind = chance_below(chance, mirror_plan.has_fleet && server == plan.servers ? 2 : 6);
    if (kind == 0)
        freeze(server, span);
    else if (kind <= 2)
        slow_down(server, proxy, span, chance);
    else if (kind <= 4)
        cut(server, kind == 3 ? proxy : NO_PROXY, span, chance);
    else
        restart(server, span);
}

static void trouble(void *unused)
{
    size_t server = plan.servers + threads++;
    struct chance chance = *CHANCE("mirror faults");
    chance.state += server;
    for (; is_running; thread_sleep(chance_below(&chance, 2 * plan.fault_spacing)))
        strike(server, &chance);
    threads--;
}

void mirror_faults_start(void)
{
    if (plan.mirror_servers > 0)
        thread_sleep(FILL_TIME);
    is_running = true;
    for (size_t index = 0; index < plan.mirror_servers; index++)
        thread_start(NULL, trouble, NULL);
}

void mirror_faults_stop(void)
{
    for (is_running = false; threads > 0;)
        thread_sleep(POLL_PERIOD);
}

bool mirror_faults_have_killed(void)
{
    return has_killed;
}
