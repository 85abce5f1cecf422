#include "recovery/rejoin.h"

#include <stdlib.h>

#include "base/log.h"
#include "recovery/fence.h"
#include "recovery/hint_repair.h"
#include "recovery/location.h"
#include "recovery/round.h"

/* A server that answers probes has read what was waiting for it by then. */
#define FENCE_GRACE_MS SECOND_MS
#define POLL_MS 1
#define CLEARANCE_POLL_MS 5
#define LONGEST_FLAP_DELAY_MS (4 * SECOND_MS)
/* memcached counts lifetimes in whole seconds of a clock that may lag. */
#define EXPIRY_SLACK_MS (2 * SECOND_MS)

/*
 * An idle connection would take up one of a server's slots, and might go stale. But any of them may
 * serve the next round of a repair, which at a distance has no time for handshakes.
 */
static void close_idle_connections(struct recovery *recovery)
{
    LIST_EACH (node, &recovery->monitors) {
        if (monitor_at(node)->phase == PHASE_REPAIRING &&
            monitor_at(node)->server->state == SERVER_HOLDING)
            return;
    }
    LIST_EACH (node, &recovery->monitors) {
        struct connection *connection = &monitor_at(node)->connection;
        if (stream_is_open(&connection->stream) && connection_is_idle(connection))
            connection_abandon(connection, NULL);
    }
}

static void give_up(struct monitor *monitor, const char *cause)
{
    /* Each statement has its own rate limit, which debug lines must not use up for warnings. */
    if (monitor_note_cause(monitor, cause) && monitor->is_ejected)
        log_limited(LOG_WARNING, "server %s stays down: %s", monitor->server->address.text, cause);
    else
        log_limited(LOG_DEBUG, "server %s stays down: %s", monitor->server->address.text, cause);
    monitor_eject(monitor, cause);
    monitor_wait_for_probe(monitor);
    close_idle_connections(monitor->recovery);
}

/* Probing */

/*
 * Each needless return costs clients a timeout, so a server that keeps failing waits. One that is
 * only being checked has not failed.
 */
static bool is_held_back(struct monitor *monitor)
{
    if (monitor->flaps < 2 || monitor->is_last_chance || !monitor->has_alternatives ||
        !monitor->is_ejected)
        return false;
    /* When every server is down the fault is hardly theirs, and any service is better than none. */
    if (topology_live_servers(monitor->recovery->cluster->topology) == 0) {
        LIST_EACH (node, &monitor->recovery->monitors)
            monitor_at(node)->flaps = 0;
        return false;
    }
    uint64_t penalty = monitor->probe_interval << (monitor->flaps < 10 ? monitor->flaps - 1 : 9);
    return clock_milliseconds() - monitor->changed_at < MIN(penalty, LONGEST_FLAP_DELAY_MS);
}

static void probe(struct monitor *monitor)
{
    struct endpoint endpoint;
    monitor->probed_at = clock_milliseconds();
    if (!dns_cache_is_given(&monitor->dns) || monitor->is_ejected)
        location_look_up(monitor);
    bool has_address = location_candidate(monitor, monitor->next_endpoint++, &endpoint);
    /* A fleet reads its record there even if the server is not probed. */
    if (has_address)
        server_set_endpoint(monitor->server, &endpoint);
    if (!has_address || is_held_back(monitor) || monitor_clearance(monitor) == CLEARANCE_NEVER) {
        monitor_wait_for_probe(monitor);
        return;
    }
    monitor_enter(monitor, PHASE_PROBING);
    monitor->round = (struct round){0};
    round_ask(monitor, VERB_VERSION, round_on_done);
    location_probe(monitor);
}

static void conclude_probe(struct monitor *monitor)
{
    if (!monitor->round.lost && location_retries(monitor)) {
        monitor->next_endpoint = 0;
        probe(monitor);
    } else if (!monitor->round.lost) {
        monitor_enter(monitor, PHASE_FENCING);
        monitor->answered_at = clock_milliseconds();
    } else if (location_candidate(monitor, monitor->next_endpoint, &(struct endpoint){0})) {
        probe(monitor);
    } else {
        give_up(monitor, monitor->round.cause.text);
    }
}

/* Returning */

static void await_fences(struct monitor *monitor)
{
    struct recovery *recovery = monitor->recovery;
    if (clock_milliseconds() - monitor->answered_at >= FENCE_GRACE_MS)
        fences_abort(&monitor->fences);
    monitor_change_state(monitor, SERVER_DOWN, SERVER_REPAIRING);
    if (monitor->server->fences > 0) {
        monitor_change_state(monitor, SERVER_REPAIRING, SERVER_DOWN);
        timer_start(&monitor->delay, POLL_MS);
        return;
    }
    monitor_enter(monitor, PHASE_REPAIRING);
    location_settle(monitor);
    monitor->repair.overflows = 0;
    monitor->repair.hands_back = cluster_config(recovery->cluster)->proxy.hand_back &&
                                 hints_count(&monitor->server->hints) > 0 &&
                                 recovery->hand_back(recovery->context, monitor->server);
}

static void log_return(const struct monitor *monitor, uint64_t now)
{
    const struct hint_repair *repair = &monitor->repair;
    log_info("server %s is up after %.1f s; %zu hinted keys deleted%s",
             monitor->server->address.text, (double)(now - monitor->changed_at) / 1000,
             repair->repaired_keys, repair->flushed ? ", and it was flushed" : "");
}

/* The probe has just read the mark, so among many proxies usually only the first flushes. */
static bool plans_flush_for_mark(struct monitor *monitor)
{
    struct leftover_mark mark = server_release_of(monitor->server).mark;
    bool flushes = monitor->flushes_if_marked && mark.cas != 0 && mark.ring != monitor->exempt_ring;
    monitor->flushes_if_marked = false;
    if (flushes) {
        log_warning("server %s is flushed: it holds outdated keys from an earlier migration, and "
                    "this change may give those back to it",
                    monitor->server->address.text);
        hints_add_purge(&monitor->server->hints, "it had keys left from an earlier migration");
    }
    return flushes;
}

static void put_in_service(struct monitor *monitor)
{
    struct hint_repair *repair = &monitor->repair;
    uint64_t now = clock_milliseconds();
    if (repair->lost_track)
        monitor->server->stand_ins_suspect_until =
            now + monitor->longest_failover_ttl + EXPIRY_SLACK_MS;
    if (monitor->is_ejected || repair->repaired_keys > 0)
        topology_note_disruption(monitor->recovery->cluster->topology, monitor->server);
    fill_doubt(&monitor->server->fill);
    monitor->server->outages.has_closed = false;
    if (!monitor_change_state(monitor, SERVER_HOLDING, SERVER_UP)) {
        monitor_wake(monitor);
        return;
    }
    close_idle_connections(monitor->recovery);
    monitor_notify_workers(monitor);
    timer_stop(&monitor->hold_deadline);
    if (monitor->is_ejected) {
        log_return(monitor, now);
        monitor->changed_at = now;
    }
    monitor->is_ejected = false;
    monitor->vain_holds = 0;
    monitor->stats = STATS_UNTRIED;
    monitor_enter(monitor, PHASE_SERVING);
    if (monitor->recovery->cluster->has_admin || monitor->server->owes_mark ||
        monitor->location.has_several)
        timer_start(&monitor->refresh, 0);
    free(repair->batch.records);
    *repair = (struct hint_repair){0};
}

static void continue_repair(struct monitor *monitor)
{
    if (monitor->server->state == SERVER_DOWN) {
        give_up(monitor, "it failed again");
        return;
    }
    if (monitor->server->state == SERVER_REPAIRING &&
        monitor_clearance(monitor) >= CLEARANCE_LATER) {
        timer_start(&monitor->delay, CLEARANCE_POLL_MS);
        return;
    }
    /* Every worker must know of the hand-back before any of them can use the server. */
    const struct cluster *cluster = monitor->recovery->cluster;
    bool waits = cluster_config(cluster)->proxy.hand_back &&
                 monitor->server->state == SERVER_REPAIRING &&
                 !cluster_is_settled(cluster, cluster->version);
    enum repair_status status = waits ? REPAIR_WAITING : hint_repair_continue(monitor);
    if (status == REPAIR_FAILED)
        give_up(monitor, monitor->round.cause.text);
    else if (status == REPAIR_WAITING)
        timer_start(&monitor->delay, POLL_MS);
    else if (status == REPAIR_DONE && monitor_clearance(monitor) != CLEARANCE_GRANTED)
        timer_start(&monitor->delay, CLEARANCE_POLL_MS);
    else if (status == REPAIR_DONE && plans_flush_for_mark(monitor))
        monitor_wake(monitor);
    else if (status == REPAIR_DONE)
        put_in_service(monitor);
}

static void conclude_refresh(struct monitor *monitor)
{
    if (connection_is_idle(&monitor->connection))
        connection_abandon(&monitor->connection, NULL);
    monitor->silences = monitor->round.is_silent ? monitor->silences + 1 : 0;
    monitor->round.is_silent = false;
    if (monitor->silences >= monitor->failure_limit)
        monitor_eject(monitor, monitor->round.cause.text);
}

void rejoin_advance(struct task *task)
{
    struct monitor *monitor = CONTAINER_OF(task, struct monitor, advance);
    if (monitor->round.outstanding > 0 || timer_is_running(&monitor->delay))
        return;
    if (monitor->phase == PHASE_WAITING)
        probe(monitor);
    else if (monitor->phase == PHASE_PROBING)
        conclude_probe(monitor);
    else if (monitor->phase == PHASE_FENCING)
        await_fences(monitor);
    else if (monitor->phase == PHASE_REPAIRING)
        continue_repair(monitor);
    else if (monitor->phase == PHASE_ABANDONING && hint_repair_abandon(monitor))
        monitor_enter(monitor, PHASE_RETIRED);
    else if (monitor->phase == PHASE_SERVING)
        conclude_refresh(monitor);
    else if (monitor->phase == PHASE_RETIRED)
        close_idle_connections(monitor->recovery);
}
