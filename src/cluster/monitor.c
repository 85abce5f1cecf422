#include "cluster/monitor.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "net/resolver.h"

#define RESOLVE_SPACING_MS SECOND_MS
/* A server that answers probes has read what was waiting for it by then. */
#define FENCE_GRACE_MS SECOND_MS
#define POLL_MS 1
#define FLAP_WINDOW_MS (10 * SECOND_MS)
#define LONGEST_FLAP_DELAY_MS (4 * SECOND_MS)
/* memcached counts lifetimes in whole seconds of a clock that may lag. */
#define EXPIRY_SLACK_MS (2 * SECOND_MS)

static void wake(struct monitor *monitor)
{
    loop_defer(&monitor->cluster->loop, &monitor->step);
}

static void on_delay(struct timer *timer)
{
    wake(CONTAINER_OF(timer, struct monitor, delay));
}

/* An idle connection would take up one of a server's slots, and might go stale. */
static void close_idle_links(struct cluster *cluster)
{
    LIST_EACH (node, &cluster->monitors) {
        struct link *link = &CONTAINER_OF(node, struct monitor, node)->link;
        if (stream_is_open(&link->stream) && link_is_idle(link))
            link_abandon(link, NULL);
    }
}

static void wait_for_probe(struct monitor *monitor)
{
    monitor->phase = PHASE_WAITING;
    monitor->next_endpoint = 0;
    repair_interrupt(&monitor->repair);
    timer_start(&monitor->delay, monitor->probe_interval);
}

void monitor_eject(struct monitor *monitor, const char *cause)
{
    monitor->server->state = SERVER_DOWN;
    cluster_notify(monitor->cluster);
    timer_stop(&monitor->hold_deadline);
    if (monitor->phase == PHASE_RETIRED)
        return;
    if (monitor->phase == PHASE_SERVING)
        wait_for_probe(monitor);
    if (monitor->is_ejected)
        return;
    uint64_t now = clock_milliseconds();
    bool is_flapping = monitor->changed_at != 0 && now - monitor->changed_at < FLAP_WINDOW_MS;
    monitor->flaps = is_flapping ? monitor->flaps + 1 : 0;
    monitor->changed_at = now;
    monitor->is_ejected = true;
    counters_add(monitor->cluster->counters, COUNTER_EJECTIONS, 1);
    log_warning("server %s is down: %s", monitor->server->address.text, cause);
}

static void give_up(struct monitor *monitor, const char *cause)
{
    monitor_eject(monitor, cause);
    wait_for_probe(monitor);
    close_idle_links(monitor->cluster);
}

/* Resolving */

static void on_resolved(void *context, const struct resolution *result)
{
    struct monitor *monitor = context;
    monitor->lookup = NULL;
    monitor->resolved_at = clock_milliseconds();
    if (result->count == 0) {
        if (monitor->endpoint_count == 0)
            monitor_eject(monitor, result->problem.text);
        return;
    }
    if (monitor->endpoint_count == 0) {
        timer_stop(&monitor->delay);
        wake(monitor);
    }
    monitor->endpoints = memory_resize(monitor->endpoints, result->count, sizeof(struct endpoint));
    memcpy(monitor->endpoints, result->endpoints, result->count * sizeof(struct endpoint));
    monitor->endpoint_count = result->count;
}

/* Probes go on with the old addresses meanwhile, and keep them if this fails. */
static void resolve_again(struct monitor *monitor)
{
    const struct address *address = &monitor->server->address;
    bool is_due = monitor->resolved_at == 0 ||
                  clock_milliseconds() - monitor->resolved_at >= RESOLVE_SPACING_MS;
    if (monitor->lookup == NULL && is_due &&
        (address->kind == ADDRESS_NAME || monitor->endpoint_count == 0))
        monitor->lookup = lookup_start(&monitor->cluster->loop, address, on_resolved, monitor);
}

/* Probing */

/* Each return costs clients a timeout if the server fails again, so one that keeps failing waits.
 */
static bool is_serving_a_penalty(struct monitor *monitor)
{
    if (monitor->flaps < 2)
        return false;
    /* When every server is down the fault is hardly theirs, and any service is better than none. */
    if (topology_live_servers(monitor->cluster->commons.topology) == 0) {
        LIST_EACH (node, &monitor->cluster->monitors)
            CONTAINER_OF(node, struct monitor, node)->flaps = 0;
        return false;
    }
    uint64_t penalty = monitor->probe_interval << (monitor->flaps < 10 ? monitor->flaps - 1 : 9);
    return clock_milliseconds() - monitor->changed_at <
           (penalty < LONGEST_FLAP_DELAY_MS ? penalty : LONGEST_FLAP_DELAY_MS);
}

static void probe(struct monitor *monitor)
{
    resolve_again(monitor);
    if (monitor->next_endpoint >= monitor->endpoint_count || is_serving_a_penalty(monitor)) {
        wait_for_probe(monitor);
        return;
    }
    struct command version = {.verb = VERB_VERSION, .key = SLICE("")};
    server_set_endpoint(monitor->server, &monitor->endpoints[monitor->next_endpoint++]);
    monitor->phase = PHASE_PROBING;
    monitor->round = (struct round){0};
    errand_send(monitor, &version);
}

static void conclude_probe(struct monitor *monitor)
{
    if (!monitor->round.lost) {
        monitor->phase = PHASE_FENCING;
        monitor->answered_at = clock_milliseconds();
        wake(monitor);
    } else if (monitor->next_endpoint < monitor->endpoint_count) {
        probe(monitor);
    } else {
        give_up(monitor, monitor->round.cause.text);
    }
}

/* Returning */

static void await_fences(struct monitor *monitor)
{
    if (clock_milliseconds() - monitor->answered_at >= FENCE_GRACE_MS)
        fences_abort(&monitor->fences);
    monitor_change_state(monitor, SERVER_DOWN, SERVER_REPAIRING);
    if (monitor->server->fences > 0) {
        monitor_change_state(monitor, SERVER_REPAIRING, SERVER_DOWN);
        timer_start(&monitor->delay, POLL_MS);
        return;
    }
    monitor->phase = PHASE_REPAIRING;
    wake(monitor);
}

static void log_return(const struct monitor *monitor, uint64_t now)
{
    const struct repair *repair = &monitor->repair;
    log_info("server %s is up after %.1f s; %zu hinted keys deleted%s",
             monitor->server->address.text, (double)(now - monitor->changed_at) / 1000,
             repair->repaired_keys, repair->flushed ? ", and it was flushed" : "");
    if (repair->lost_track)
        log_warning("if server %s fails again within %llu s its keys will read as misses, because "
                    "stand-ins may still hold copies that no hint recorded",
                    monitor->server->address.text,
                    (unsigned long long)(monitor->longest_failover_ttl / SECOND_MS));
}

static void put_in_service(struct monitor *monitor)
{
    struct repair *repair = &monitor->repair;
    uint64_t now = clock_milliseconds();
    if (repair->lost_track)
        monitor->server->stand_ins_suspect_until =
            now + monitor->longest_failover_ttl + EXPIRY_SLACK_MS;
    close_idle_links(monitor->cluster);
    if (!monitor_change_state(monitor, SERVER_HOLDING, SERVER_UP)) {
        wake(monitor);
        return;
    }
    cluster_notify(monitor->cluster);
    timer_stop(&monitor->hold_deadline);
    if (monitor->is_ejected) {
        log_return(monitor, now);
        monitor->changed_at = now;
    }
    monitor->is_ejected = false;
    monitor->phase = PHASE_SERVING;
    free(repair->batch.records);
    *repair = (struct repair){0};
}

static void continue_repair(struct monitor *monitor)
{
    if (monitor->server->state == SERVER_DOWN) {
        give_up(monitor, "it failed again");
        return;
    }
    enum repair_status status = repair_step(monitor);
    if (status == REPAIR_FAILED)
        give_up(monitor, monitor->round.cause.text);
    else if (status == REPAIR_WAITING)
        timer_start(&monitor->delay, POLL_MS);
    else if (status == REPAIR_DONE)
        put_in_service(monitor);
}

static void step(struct task *task)
{
    struct monitor *monitor = CONTAINER_OF(task, struct monitor, step);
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
    else if (monitor->phase == PHASE_RETIRED)
        close_idle_links(monitor->cluster);
}

void monitor_hold(struct monitor *monitor, enum server_state expected)
{
    if (!monitor_change_state(monitor, expected, SERVER_HOLDING))
        return;
    /* Two servers can each wait for a write that is held at the other. */
    timer_start(&monitor->hold_deadline, monitor->timeout + monitor->timeout / 2);
    cluster_notify(monitor->cluster);
}

/* Its requests wait for it briefly, so that a quick check costs no miss. */
static void check_before_serving(struct monitor *monitor)
{
    monitor->phase = PHASE_WAITING;
    monitor->next_endpoint = 0;
    monitor_hold(monitor, SERVER_UP);
    wake(monitor);
}

static void on_flush_due(struct timer *timer)
{
    struct monitor *monitor = CONTAINER_OF(timer, struct monitor, delayed_flush);
    hints_add_flush(&monitor->server->hints, 0);
    if (monitor->phase == PHASE_SERVING)
        check_before_serving(monitor);
}

/* Joining and leaving */

static void on_hold_deadline(struct timer *timer)
{
    struct monitor *monitor = CONTAINER_OF(timer, struct monitor, hold_deadline);
    monitor_eject(monitor,
                  monitor->endpoint_count == 0 ? "its name has not resolved yet" : "timed out");
}

struct monitor *monitor_create(struct cluster *cluster, const struct address *address, uint32_t id)
{
    struct monitor *monitor = memory_zeroed(1, sizeof *monitor);
    struct problem ignored;
    monitor->cluster = cluster;
    monitor->server = server_create(address, id, &cluster->commons.ledger);
    monitor->step.run = step;
    timer_init(&monitor->delay, &cluster->loop, on_delay);
    timer_init(&monitor->hold_deadline, &cluster->loop, on_hold_deadline);
    timer_init(&monitor->delayed_flush, &cluster->loop, on_flush_due);
    link_init(&monitor->link, &cluster->loop, monitor->server, &errand_handlers);
    list_init(&monitor->fences);
    if (address->kind != ADDRESS_NAME)
        monitor->endpoint_count = address_resolve(address, &monitor->endpoints, &ignored);
    if (monitor->endpoint_count > 0)
        server_set_endpoint(monitor->server, &monitor->endpoints[0]);
    return monitor;
}

void monitor_enlist(struct monitor *monitor, const struct pool_config *pool)
{
    struct server *server = monitor->server;
    monitor->timeout = pool->timeout;
    monitor->probe_interval = pool->probe_interval;
    if (pool->failover_ttl > monitor->longest_failover_ttl)
        monitor->longest_failover_ttl = pool->failover_ttl;
    link_configure(&monitor->link, pool->timeout, KIB);
    if (monitor->phase != PHASE_RETIRED)
        return;

    bool is_clean = hints_are_empty(&server->hints) && hint_batch_is_empty(&monitor->repair.batch);
    if (server->state == SERVER_UP && is_clean && monitor->endpoint_count > 0)
        monitor->phase = PHASE_SERVING;
    else
        check_before_serving(monitor);
}

void monitor_retire(struct monitor *monitor)
{
    if (monitor->phase == PHASE_RETIRED)
        return;
    if (monitor->phase != PHASE_SERVING)
        monitor->server->state = SERVER_DOWN;
    monitor->phase = PHASE_RETIRED;
    repair_interrupt(&monitor->repair);
    timer_stop(&monitor->delay);
    timer_stop(&monitor->hold_deadline);
    lookup_cancel(monitor->lookup);
    monitor->lookup = NULL;
    wake(monitor);
}

void monitor_destroy(struct monitor *monitor)
{
    link_abandon(&monitor->link, NULL);
    fences_abort(&monitor->fences);
    timer_stop(&monitor->delayed_flush);
    task_cancel(&monitor->step);
    list_remove(&monitor->node);
    free(monitor->repair.batch.records);
    free(monitor->endpoints);
    server_release(monitor->server);
    free(monitor);
}
