#include "recovery/monitor.h"

#include <stdio.h>

#include "base/log.h"

#define FLAP_WINDOW_MS (10 * SECOND_MS)
#define EAGER_PROBING_MS (5 * SECOND_MS)
#define LATE_GREETING_MS 900
#define LONGEST_HOLD_FOR_FLEET_MS 400

struct monitor *monitor_find(const struct recovery *recovery, uint32_t server_id)
{
    LIST_EACH (node, &recovery->monitors) {
        if (monitor_at(node)->server->id == server_id)
            return monitor_at(node);
    }
    return NULL;
}

void monitor_enter(struct monitor *monitor, enum phase phase)
{
    if (phase == PHASE_RETIRED) {
        if (monitor->phase != PHASE_SERVING)
            monitor->server->state = SERVER_DOWN;
        timer_stop(&monitor->delay);
        timer_stop(&monitor->hold_deadline);
        timer_stop(&monitor->refresh);
        monitor->location.shared.length = 0;
    }
    monitor->phase = phase;
    if (phase == PHASE_WAITING || phase == PHASE_RETIRED) {
        /* The next repair repeats the round that was last sent. */
        monitor->repair.stage = REPAIR_STAGE_NONE;
        monitor->repair.batches = 0;
        monitor->next_endpoint = 0;
    }
    if (phase != PHASE_SERVING)
        monitor_wake(monitor);
}

/* While nothing else can serve its keys, a server that has only paused should be back at once. */
static uint64_t probe_delay(const struct monitor *monitor)
{
    uint64_t now = clock_milliseconds();
    bool is_eager = !monitor->has_alternatives && now - monitor->probed_at >= monitor->timeout &&
                    (!monitor->is_ejected || now - monitor->changed_at < EAGER_PROBING_MS);
    return is_eager ? 0 : monitor->probe_interval;
}

void monitor_wait_for_probe(struct monitor *monitor)
{
    monitor->probed_in_vain_at = monitor->probed_at;
    if (monitor->is_last_chance)
        log_warning("server %s is still down, with %zu hints: restart or flush it before it serves "
                    "again, or it may return old values",
                    monitor->server->address.text, hints_count(&monitor->server->hints));
    else
        timer_start(&monitor->delay, probe_delay(monitor));
    monitor_enter(monitor, monitor->is_last_chance ? PHASE_ABANDONING : PHASE_WAITING);
}

bool monitor_is_silent(const struct monitor *monitor)
{
    bool is_late = monitor->round.outstanding > 0 && monitor->round.began != 0 &&
                   clock_milliseconds() - monitor->round.began >= LATE_GREETING_MS &&
                   monitor->connection.handshake.stage < HANDSHAKE_PROBING;
    return monitor->phase == PHASE_SERVING && (monitor->silences > 0 || is_late);
}

bool monitor_note_cause(struct monitor *monitor, const char *cause)
{
    if (strncmp(monitor->cause, cause, sizeof monitor->cause - 1) == 0)
        return false;
    snprintf(monitor->cause, sizeof monitor->cause, "%s", cause);
    return true;
}

static void note_ejection(struct monitor *monitor, const char *cause)
{
    monitor_notify_workers(monitor);
    timer_stop(&monitor->hold_deadline);
    if (monitor->phase == PHASE_RETIRED)
        return;
    if (monitor->phase == PHASE_SERVING)
        monitor_wait_for_probe(monitor);
    if (monitor->is_ejected)
        return;
    uint64_t now = clock_milliseconds();
    bool is_flapping = monitor->changed_at != 0 && now - monitor->changed_at < FLAP_WINDOW_MS;
    monitor->flaps = is_flapping ? monitor->flaps + 1 : 0;
    monitor->changed_at = now;
    monitor->is_ejected = true;
    monitor->silences = 0;
    monitor_note_cause(monitor, cause);
    monitor->server->ejections++;
    counters_increment(monitor->recovery->counters, COUNTER_EJECTIONS);
    log_warning("server %s is down: %s", monitor->server->address.text, cause);
}

void monitor_eject(struct monitor *monitor, const char *cause)
{
    monitor->server->state = SERVER_DOWN;
    note_ejection(monitor, cause);
}

/* A new probe would look like a new failure, and so open an outage that all must wait for. */
void monitor_await_fleet(struct monitor *monitor)
{
    if (!monitor_change_state(monitor, SERVER_HOLDING, SERVER_REPAIRING))
        return;
    note_ejection(monitor, CAUSE_WAITS_FOR_FLEET);
    timer_start(&monitor->delay, monitor->probe_interval);
}

void monitor_prolong_hold(struct monitor *monitor, uint64_t milliseconds)
{
    monitor->hold_ends_at = clock_milliseconds() + milliseconds;
    timer_start(&monitor->hold_deadline, milliseconds);
}

void monitor_hold(struct monitor *monitor, enum server_state expected)
{
    if (!monitor_change_state(monitor, expected, SERVER_HOLDING))
        return;
    /* Two servers can each wait for a write that is held at the other. */
    uint64_t limit = (monitor->timeout + monitor->timeout / 2) * (1 + monitor->vain_holds / 2);
    if (monitor_clearance(monitor) >= CLEARANCE_LATER)
        limit = MIN(limit, LONGEST_HOLD_FOR_FLEET_MS);
    /* The writes that a seal has caught need one more outage, and so a second sweep. */
    monitor_prolong_hold(monitor, limit + 2 * monitor->sweep_time);
    monitor_notify_workers(monitor);
}

void monitor_check(struct monitor *monitor)
{
    if (monitor->phase != PHASE_SERVING)
        return;
    monitor_enter(monitor, PHASE_WAITING);
    monitor_hold(monitor, SERVER_UP);
}

void monitor_probe_again(struct monitor *monitor)
{
    if (monitor->phase == PHASE_SERVING) {
        monitor_check(monitor);
    } else if (monitor->phase == PHASE_WAITING || monitor->phase == PHASE_REPAIRING) {
        timer_stop(&monitor->delay);
        monitor_enter(monitor, PHASE_WAITING);
    }
}

void monitor_purge(struct monitor *monitor, const char *cause)
{
    hints_add_purge(&monitor->server->hints, cause);
    monitor_check(monitor);
}

void monitor_flush_if_marked(struct monitor *monitor, uint64_t exempt_ring)
{
    monitor->flushes_if_marked = true;
    monitor->exempt_ring = exempt_ring;
    monitor_check(monitor);
}

void monitor_renew_mark(struct monitor *monitor)
{
    server_outdate_mark(monitor->server);
    if (monitor->server->owes_mark && monitor->phase == PHASE_SERVING)
        timer_start(&monitor->refresh, 0);
}
