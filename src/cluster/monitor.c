#include "cluster/monitor.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "proxy/refill.h"

#define RESOLVE_SPACING_MS SECOND_MS
/* A server that answers probes has read what was waiting for it by then. */
#define FENCE_GRACE_MS SECOND_MS
#define POLL_MS 1
#define MARK_RETRY_MS 20
#define FLAP_WINDOW_MS (10 * SECOND_MS)
#define LONGEST_FLAP_DELAY_MS (4 * SECOND_MS)
#define EAGER_PROBING_MS (5 * SECOND_MS)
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

static void abandon(struct monitor *monitor)
{
    log_warning("server %s is still down, with %zu hints: restart or flush it before it serves "
                "again, or it may return old values",
                monitor->server->address.text, hints_count(&monitor->server->hints));
    monitor->phase = PHASE_ABANDONING;
    wake(monitor);
}

/* While nothing else can serve its keys, a server that has only paused should be back at once. */
static uint64_t probe_delay(const struct monitor *monitor)
{
    uint64_t now = clock_milliseconds();
    bool is_eager = !monitor->has_alternatives && now - monitor->probed_at >= monitor->timeout &&
                    (!monitor->is_ejected || now - monitor->changed_at < EAGER_PROBING_MS);
    return is_eager ? 0 : monitor->probe_interval;
}

static void wait_for_probe(struct monitor *monitor)
{
    if (monitor->is_last_call) {
        abandon(monitor);
        return;
    }
    monitor->phase = PHASE_WAITING;
    monitor->next_endpoint = 0;
    repair_interrupt(&monitor->repair);
    timer_start(&monitor->delay, probe_delay(monitor));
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
    monitor->silences = 0;
    monitor->last_cause = hash_of(HASH_XXH3, slice_of(cause));
    monitor->server->ejections++;
    counters_add(monitor->cluster->counters, COUNTER_EJECTIONS, 1);
    log_warning("server %s is down: %s", monitor->server->address.text, cause);
}

static void give_up(struct monitor *monitor, const char *cause)
{
    uint64_t mark = hash_of(HASH_XXH3, slice_of(cause));
    if (monitor->is_ejected && mark != monitor->last_cause)
        log_limited(LOG_WARNING, "server %s stays down: %s", monitor->server->address.text, cause);
    else
        log_limited(LOG_DEBUG, "server %s stays down: %s", monitor->server->address.text, cause);
    monitor->last_cause = mark;
    monitor_eject(monitor, cause);
    wait_for_probe(monitor);
    close_idle_links(monitor->cluster);
}

/* Probing */

/* Each needless return costs clients a timeout, so a server that keeps failing waits. */
static bool is_serving_a_penalty(struct monitor *monitor)
{
    if (monitor->flaps < 2 || monitor->is_last_call || !monitor->has_alternatives)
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
    monitor->probed_at = clock_milliseconds();
    locator_refresh(&monitor->locator, &monitor->cluster->loop, RESOLVE_SPACING_MS);
    if (monitor->next_endpoint >= monitor->locator.count || is_serving_a_penalty(monitor)) {
        wait_for_probe(monitor);
        return;
    }
    struct command version = {.verb = VERB_VERSION, .key = SLICE("")};
    server_set_endpoint(monitor->server, &monitor->locator.endpoints[monitor->next_endpoint++]);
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
    } else if (monitor->next_endpoint < monitor->locator.count) {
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
    monitor->repair.hands_back = cluster_config(monitor->cluster)->proxy.hand_back &&
                                 hints_count(&monitor->server->hints) > 0 &&
                                 migration_hand_back(monitor->cluster, monitor->server);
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

/* The probe has just read the mark, so of many proxies mostly the first alone flushes. */
static bool plans_flush_for_mark(struct monitor *monitor)
{
    struct leftover_mark mark = server_release_of(monitor->server).mark;
    bool flushes = monitor->flushes_if_marked && mark.cas != 0 && mark.ring != monitor->exempt_ring;
    monitor->flushes_if_marked = false;
    if (flushes) {
        log_warning("server %s is flushed: it holds outdated keys from an earlier migration, and "
                    "this change may give those back to it",
                    monitor->server->address.text);
        hints_add_flush(&monitor->server->hints, 0);
    }
    return flushes;
}

static void put_in_service(struct monitor *monitor)
{
    struct repair *repair = &monitor->repair;
    uint64_t now = clock_milliseconds();
    if (repair->lost_track)
        monitor->server->stand_ins_suspect_until =
            now + monitor->longest_failover_ttl + EXPIRY_SLACK_MS;
    if (monitor->is_ejected || repair->repaired_keys > 0)
        refill_open_window(monitor->server, monitor->cluster->commons.topology);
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
    if (monitor->cluster->commons.measures || monitor->server->owes_mark)
        timer_start(&monitor->refresh, 0);
    free(repair->batch.records);
    *repair = (struct repair){0};
}

static void continue_repair(struct monitor *monitor)
{
    if (monitor->server->state == SERVER_DOWN) {
        give_up(monitor, "it failed again");
        return;
    }
    /* Every worker must know of the hand-back before any of them can use the server. */
    const struct commons *commons = &monitor->cluster->commons;
    bool waits = cluster_config(monitor->cluster)->proxy.hand_back &&
                 monitor->server->state == SERVER_REPAIRING &&
                 !commons_is_settled(commons, commons->version);
    enum repair_status status = waits ? REPAIR_WAITING : repair_step(monitor);
    if (status == REPAIR_FAILED)
        give_up(monitor, monitor->round.cause.text);
    else if (status == REPAIR_WAITING)
        timer_start(&monitor->delay, POLL_MS);
    else if (status == REPAIR_DONE && plans_flush_for_mark(monitor))
        wake(monitor);
    else if (status == REPAIR_DONE)
        put_in_service(monitor);
}

static void conclude_question(struct monitor *monitor)
{
    if (link_is_idle(&monitor->link))
        link_abandon(&monitor->link, NULL);
    monitor->silences = monitor->round.is_silent ? monitor->silences + 1 : 0;
    monitor->round.is_silent = false;
    if (monitor->silences >= monitor->failure_limit)
        monitor_eject(monitor, monitor->round.cause.text);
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
    else if (monitor->phase == PHASE_ABANDONING && repair_abandon(monitor))
        monitor_retire(monitor);
    else if (monitor->phase == PHASE_SERVING)
        conclude_question(monitor);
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

void monitor_check(struct monitor *monitor)
{
    if (monitor->phase == PHASE_SERVING)
        check_before_serving(monitor);
}

void monitor_flush(struct monitor *monitor)
{
    hints_add_flush(&monitor->server->hints, 0);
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

static void on_flush_due(struct timer *timer)
{
    monitor_flush(CONTAINER_OF(timer, struct monitor, delayed_flush));
}

/* Staying current */

static void on_resolved(struct locator *locator, const char *failure)
{
    struct monitor *monitor = CONTAINER_OF(locator, struct monitor, locator);
    struct endpoint current = server_endpoint(monitor->server);
    if (failure != NULL) {
        counters_add(monitor->cluster->counters, COUNTER_RESOLVE_FAILURES, 1);
        log_limited(LOG_DEBUG, "%s", failure);
        if (locator->count == 0)
            monitor_eject(monitor, failure);
    } else if (!locator_has(locator, &current) && monitor->phase == PHASE_SERVING) {
        log_info("server %s has moved from %s to %s", locator->address->text,
                 address_of_endpoint(&current).text, address_of_endpoint(locator->endpoints).text);
        check_before_serving(monitor);
    } else if (!locator_has(locator, &current) && monitor->phase == PHASE_WAITING) {
        timer_stop(&monitor->delay);
        wake(monitor);
    }
}

void monitor_ask(struct monitor *monitor, const struct command *command)
{
    if (monitor->phase != PHASE_SERVING)
        return;
    if (monitor->round.outstanding == 0)
        monitor->round = (struct round){0};
    errand_send(monitor, command);
}

static void on_refresh(struct timer *timer)
{
    struct monitor *monitor = CONTAINER_OF(timer, struct monitor, refresh);
    timer_start(timer, monitor->refresh_interval);
    if (monitor->phase != PHASE_SERVING)
        return;
    locator_refresh(&monitor->locator, &monitor->cluster->loop, 0);
    /* The mark must be newer than the last write that went by a former layout. */
    const struct commons *commons = &monitor->cluster->commons;
    if (monitor->server->owes_mark && monitor->round.outstanding == 0 &&
        commons_is_settled(commons, commons->version))
        errand_store_mark(monitor);
    else if (monitor->server->owes_mark)
        timer_start(timer, MARK_RETRY_MS);
    /* The handshake of each question's connection reads the server's release and its mark. */
    else if (commons->measures)
        monitor_ask(monitor, &(struct command){.verb = VERB_STATS, .key = SLICE("")});
    else if (!server_is_known(monitor->server) || server_may_have_leftovers(monitor->server) ||
             commons->topology->is_changing)
        monitor_ask(monitor, &(struct command){.verb = VERB_VERSION, .key = SLICE("")});
}

/* Joining and leaving */

static void on_hold_deadline(struct timer *timer)
{
    struct monitor *monitor = CONTAINER_OF(timer, struct monitor, hold_deadline);
    monitor_eject(monitor,
                  monitor->locator.count == 0 ? "its name has not resolved yet" : "timed out");
}

struct monitor *monitor_create(struct cluster *cluster, const struct address *address, uint32_t id)
{
    struct monitor *monitor = memory_zeroed(1, sizeof *monitor);
    monitor->cluster = cluster;
    monitor->server =
        server_create(address, id, &cluster->commons.ledger, cluster->commons.worker_count);
    monitor->step.run = step;
    timer_init(&monitor->delay, &cluster->loop, on_delay);
    timer_init(&monitor->hold_deadline, &cluster->loop, on_hold_deadline);
    timer_init(&monitor->delayed_flush, &cluster->loop, on_flush_due);
    link_init(&monitor->link, &cluster->loop, monitor->server, &errand_handlers);
    list_init(&monitor->fences);
    timer_init(&monitor->refresh, &cluster->loop, on_refresh);
    locator_init(&monitor->locator, &monitor->server->address, on_resolved);
    if (monitor->locator.count > 0)
        server_set_endpoint(monitor->server, &monitor->locator.endpoints[0]);
    return monitor;
}

static bool has_hints(struct monitor *monitor)
{
    return !hints_are_empty(&monitor->server->hints) ||
           !hint_batch_is_empty(&monitor->repair.batch);
}

bool monitor_has_work_left(struct monitor *monitor)
{
    return monitor->is_last_call && monitor->phase != PHASE_SERVING &&
           monitor->phase != PHASE_RETIRED;
}

void monitor_last_call(struct monitor *monitor)
{
    monitor->is_last_call = has_hints(monitor);
    timer_stop(&monitor->refresh);
    timer_stop(&monitor->delay);
    if (monitor->is_last_call)
        wake(monitor);
}

void monitor_enlist(struct monitor *monitor, const struct pool_config *pool)
{
    struct server *server = monitor->server;
    if (monitor->phase == PHASE_RETIRED || monitor->refresh_interval != pool->refresh_interval)
        timer_start(&monitor->refresh, 0);
    monitor->refresh_interval = pool->refresh_interval;
    monitor->timeout = pool->timeout;
    monitor->failure_limit = pool->failure_limit;
    monitor->has_alternatives = (pool->failover || pool->replicas > 1) && pool->servers.count > 1;
    monitor->probe_interval = pool->probe_interval;
    if (pool->failover_ttl > monitor->longest_failover_ttl)
        monitor->longest_failover_ttl = pool->failover_ttl;
    link_configure(&monitor->link, pool->timeout, 1, KIB);
    if (monitor->phase != PHASE_RETIRED)
        return;

    int64_t flush_delay = monitor->cluster->commons.flush_due - time(NULL);
    if (flush_delay > 0)
        timer_start(&monitor->delayed_flush, (uint64_t)(flush_delay - 1) * SECOND_MS);
    monitor->round.lost = monitor->round.is_silent = false;
    if (server->state == SERVER_UP && !has_hints(monitor) && monitor->locator.count > 0)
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
    timer_stop(&monitor->refresh);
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
    locator_destroy(&monitor->locator);
    server_release(monitor->server);
    free(monitor);
}
