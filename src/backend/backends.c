#include "backend/backends.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "backend/own_commands.h"
#include "net/socket.h"
#include "protocol/fleet_items.h"

/* Each step of a fleet's ring change waits at least this long for writes that are under way. */
#define LATE_WRITE_MS 500

/* Server states */

void backend_note_state(struct backend *backend, enum server_state state)
{
    if (server_state_takes_requests(state) != server_state_takes_requests(backend->seen_state)) {
        backend->owner->epoch++;
        loop_defer(&backend->owner->thread->loop, &backend->review);
    }
    backend->seen_state = state;
    connection_hold(&backend->connection, state != SERVER_UP || backend->awaits_record);
}

static uint32_t count_quarantines(const struct backend *backend)
{
    const struct outages *outages = &backend->connection.server->outages;
    return outages->quarantines_begun + outages->doubts_begun;
}

static bool has_new_quarantine(const struct backend *backend)
{
    return backend->quarantines_begun != count_quarantines(backend);
}

void backends_observe_all(struct backends *backends)
{
    backends_refresh(backends);
    for (size_t index = 0; index < backends->thread->topology->server_count; index++) {
        struct backend *backend = backends->list[index];
        backend_observe(backend);
        if (has_new_quarantine(backend))
            loop_defer(&backends->thread->loop, &backend->review);
    }
}

/* Whether the server is out. If so it stays out until the caller lowers its `pins`. */
static bool pin_if_out(struct backend *backend)
{
    if (backend_observe(backend))
        return false;
    backend->connection.server->pins++;
    if (!backend_observe(backend))
        return true;
    backend->connection.server->pins--;
    return false;
}

struct backend *backends_find(const struct backends *backends, const struct server *server)
{
    const struct topology *topology = backends->thread->topology;
    const struct topology_server *entry = topology_entry_of(topology, server);
    return entry != NULL && !backends->thread->loop.stopping
               ? backends->list[entry - topology->servers]
               : NULL;
}

/* A server that a reload has dropped counts as live: its messages get lost, and leave hints. */
static bool is_live(void *backends, const struct server *server)
{
    struct backend *backend = backends_find(backends, server);
    return backend == NULL || backend_observe(backend);
}

static bool is_live_or_pin(void *backends, const struct server *server)
{
    struct backend *backend = backends_find(backends, server);
    return backend == NULL || !pin_if_out(backend);
}

void backends_find_holders(struct backends *backends, struct holders *holders,
                           const struct topology *topology, pool_scope scope, struct slice key,
                           bool pins)
{
    holders_find_by(holders, topology, scope, key, pins ? is_live_or_pin : is_live, backends);
}

bool backends_hint_if_out(struct backends *backends, struct server *server, struct slice key,
                          const struct message *flush)
{
    struct backend *backend = backends_find(backends, server);
    if (backend != NULL && !pin_if_out(backend))
        return false;
    if (flush == NULL)
        hints_add(&server->hints, (struct hint){key, NO_STAND_IN});
    else if (!outages_want_flush(&server->outages) || flush->exptime != 0)
        hints_add_flush(&server->hints, flush->exptime);
    server->pins -= backend != NULL;
    return true;
}

/* Sending */

void backends_send(struct backends *backends, struct server *server, struct message *message,
                   message_callback *done, void *context)
{
    struct backend *backend = backends_find(backends, server);
    message->done = done;
    message->context = context;
    message->server = server;
    if (backend != NULL && backend_observe(backend))
        connection_send(&backend->connection, message);
    else
        message_finish(&backends->thread->loop.blocks, message, OUTCOME_LOST, NULL);
}

void backends_give_back_win(struct backends *backends, const struct message *message,
                            const struct reply *reply)
{
    if (reply == NULL ||
        !reply_is(reply, REPLY_BIT(REPLY_META_VALUE) | REPLY_BIT(REPLY_META_DONE)) ||
        meta_find_flag(reply->line, 'W').length == 0)
        return;
    char flags[48] = "I";
    uint64_t cas = meta_number(reply->line, 'c');
    /* Marking the item again would otherwise renumber it. */
    if (cas != 0 && server_has(message->server, FEATURE_CAS_DELETE | FEATURE_EXPLICIT_CAS))
        snprintf(flags, sizeof flags, "I C%" PRIu64 " E%" PRIu64, cas, cas);
    else if (server_has(message->server, FEATURE_CAS_DELETE))
        snprintf(flags, sizeof flags, "I C%" PRIu64, cas);
    struct blocks *blocks = &backends->thread->loop.blocks;
    backends_send(backends, message->server,
                  own_meta(blocks, VERB_META_DELETE, message->key, flags), NULL, NULL);
}

/* Failing */

static bool is_unanswered_write(const struct message *message)
{
    return message->was_sent && (message->traits & TRAIT_WRITES);
}

/*
 * A lock or a counter must outlast a command on it that may or may not have run. But in a fleet,
 * an `append` that arrives after another proxy's repair could make an old value look new. A
 * client's delete is sent again, and a hint would repeat it at the return, on the next holder's
 * lock.
 */
static bool needs_hint(struct server *server, const struct message *message)
{
    if (!is_unanswered_write(message) || message->verb == VERB_FLUSH_ALL ||
        fleet_owns_key(message->key) || (!message->is_own && message_deletes(message)))
        return false;
    return (message->is_own && !message->is_clients) || !message_is_conditional(message) ||
           message->lifetime_cap != 0 ||
           (message_appends(message) && outages_have_fleet(&server->outages));
}

static void eject(struct server *server, const struct message *message)
{
    server->fences++;
    server->state = SERVER_DOWN;
    for (; message != NULL; message = message->next) {
        if (needs_hint(server, message))
            hints_add(&server->hints, (struct hint){message->key, NO_STAND_IN});
    }
}

/* Meanwhile no server that is out can return, so retries on one key all take the same route. */
static void fail_with_routes_frozen(struct backends *backends, struct message *messages,
                                    enum outcome outcome)
{
    struct thread_context *thread = backends->thread;
    loop_tick(&thread->loop);
    backends_refresh(backends);
    for (size_t index = 0; index < thread->topology->server_count; index++)
        pin_if_out(backends->list[index]);
    backends->is_frozen = true;
    message_fail_all(&thread->loop.blocks, messages, outcome);
    for (size_t index = 0; index < thread->topology->server_count; index++) {
        if (!backend_observe(backends->list[index]))
            backends->list[index]->connection.server->pins--;
    }
    backends->is_frozen = false;
}

/* Other proxies may keep using the server, and this one's key locks are about to be released. */
static bool must_never_arrive(struct server *server, int descriptor)
{
    return outages_have_fleet(&server->outages) && socket_undelivered(descriptor) > 0;
}

/* Takes every message off the connection. `failure` is NULL if another thread saw the failure. */
static void evacuate(struct backend *backend, const struct connection_failure *failure)
{
    struct server *server = backend->connection.server;
    struct cluster *cluster = backend->owner->thread->cluster;
    struct failure_report report = {.cause = {"another connection to it failed"}};
    struct message *messages = connection_abandon(&backend->connection, &report.descriptor);
    const struct message *write = messages;
    while (write != NULL && !is_unanswered_write(write))
        write = write->next;
    bool ejects = failure != NULL ? !failure->is_forgiven : write != NULL;
    if (report.descriptor >= 0 &&
        (!ejects || write == NULL || must_never_arrive(server, report.descriptor))) {
        socket_abort(report.descriptor);
        report.descriptor = -1;
    }
    bool timed_out = ejects && failure != NULL && failure->kind == COUNTER_TIMEOUTS;
    if (ejects && failure != NULL && server_state_takes_requests(server->state))
        server->outages.has_closed = !timed_out && server_is_known(server);
    if (ejects)
        eject(server, messages);
    fail_with_routes_frozen(backend->owner, messages, timed_out ? OUTCOME_TIMED_OUT : OUTCOME_LOST);
    if (ejects) {
        report.server = server_retain(server);
        report.cause = failure != NULL ? failure->cause : report.cause;
        cluster->report_failure(cluster->failure_context, &report);
    }
}

void backends_probe_if_idle(struct backends *backends, struct server *server)
{
    struct backend *backend = backends_find(backends, server);
    if (backend != NULL && connection_is_idle(&backend->connection))
        backends_send(backends, server,
                      own_classic(&backends->thread->loop.blocks, VERB_VERSION, SLICE(""), 0, 0),
                      NULL, NULL);
}

/* A whole zone may have gone silent, and its servers would stand in and time out one by one. */
static void probe_zone(struct backends *backends, const struct zone_traffic *zone)
{
    for (size_t index = 0; zone != NULL && index < backends->thread->topology->server_count;
         index++) {
        struct server *server = backends->list[index]->connection.server;
        if (server->zone == zone)
            backends_probe_if_idle(backends, server);
    }
}

static void on_failure(struct connection *connection, const struct connection_failure *failure)
{
    struct backend *backend = CONTAINER_OF(connection, struct backend, connection);
    struct thread_context *thread = backend->owner->thread;
    /* A quick restart shows no other sign. */
    if (failure == NULL || failure->went_stale ||
        (failure->is_forgiven && failure->kind == COUNTER_CONNECTIONS_LOST))
        topology_note_disruption(thread->topology, connection->server);
    if (failure != NULL && connection_blames_survey(connection)) {
        evacuate(backend, &(struct connection_failure){.is_forgiven = true});
        return;
    }
    if (failure != NULL) {
        counters_increment(thread->counters, failure->kind);
        evacuate(backend, failure);
    }
    if (failure != NULL && failure->kind == COUNTER_TIMEOUTS && !failure->is_forgiven)
        probe_zone(backend->owner, connection->server->zone);
}

/* Waiting for a fleet's record */

static bool is_misrouted(const struct backend *backend)
{
    return backend->routed_version < backend->owner->thread->cluster->fleets.lapse_version ||
           has_new_quarantine(backend);
}

static uint64_t will_write(struct connection *connection)
{
    struct backend *backend = CONTAINER_OF(connection, struct backend, connection);
    struct thread_context *thread = backend->owner->thread;
    /* The control thread changes all else before it extends this time. */
    uint64_t until = cluster_valid_until(thread->cluster, connection->server);
    backend_observe(backend);
    if (clock_milliseconds() >= until || is_misrouted(backend)) {
        backend->awaits_record = true;
        connection_hold(connection, true);
        loop_defer_patiently(&thread->loop, &backend->review);
    }
    if (connection->is_held)
        return UINT64_MAX;
    if (connection->handshake.stage == HANDSHAKE_DONE)
        backend->routed_version = thread->topology->version;
    return until < UINT64_MAX ? until + LATE_WRITE_MS : until;
}

static void await_record(struct backend *backend)
{
    struct thread_context *thread = backend->owner->thread;
    struct connection *connection = &backend->connection;
    bool is_valid = clock_milliseconds() < cluster_valid_until(thread->cluster, connection->server);
    bool routes_anew = is_misrouted(backend);
    if (!is_valid || (routes_anew && connection->matcher.awaiting.first != NULL)) {
        loop_defer_patiently(&thread->loop, &backend->review);
        return;
    }
    if (routes_anew) {
        backend->quarantines_begun = count_quarantines(backend);
        backend->owner->epoch++;
        if (!connection_is_idle(connection))
            evacuate(backend, NULL);
        backend->routed_version = thread->topology->version;
    }
    backend->awaits_record = false;
    connection_hold(connection, backend->seen_state != SERVER_UP);
}

/* Following the topology */

static void destroy(struct backend *backend)
{
    connection_close(&backend->connection, OUTCOME_NO_SERVER);
    task_cancel(&backend->review);
    list_remove(&backend->retired_node);
    server_release(backend->connection.server);
    free(backend);
}

static void review(struct task *task)
{
    struct backend *backend = CONTAINER_OF(task, struct backend, review);
    bool is_retired = list_is_linked(&backend->retired_node);
    /* Nobody would release a retired connection that is held. */
    if (is_retired ? backend->connection.is_held
                   : !server_state_takes_requests(backend->seen_state))
        evacuate(backend, NULL);
    if ((backend->awaits_record || has_new_quarantine(backend)) && !is_retired &&
        !backend->owner->thread->loop.stopping)
        await_record(backend);
    if (is_retired && connection_is_idle(&backend->connection))
        destroy(backend);
    else if (is_retired)
        loop_defer_patiently(&backend->owner->thread->loop, task);
}

static struct backend *create(struct backends *backends, struct server *server)
{
    struct thread_context *thread = backends->thread;
    struct backend *backend = memory_zeroed(1, sizeof *backend);
    *backend = (struct backend){.owner = backends, .seen_state = SERVER_UP, .review.run = review};
    connection_init(&backend->connection, &thread->loop, server_retain(server), on_failure);
    backend->connection.latencies = &server->latencies[thread->index];
    backend_observe(backend);
    return backend;
}

static void retire(struct backend *backend)
{
    list_append(&backend->owner->retired, &backend->retired_node);
    loop_defer(&backend->owner->thread->loop, &backend->review);
}

/* Both topologies list their servers in order of id, so one walk pairs them up. */
static void carry_over(struct backends *backends, size_t old_count, const struct topology *next)
{
    struct backend **old = backends->list;
    size_t seen = 0;
    backends->list = memory_zeroed(next->server_count, sizeof(struct backend *));
    for (size_t index = 0; index < next->server_count; index++) {
        const struct topology_server *entry = &next->servers[index];
        while (seen < old_count && old[seen]->connection.server->id < entry->server->id)
            retire(old[seen++]);
        bool is_kept = seen < old_count && old[seen]->connection.server == entry->server;
        backends->list[index] = is_kept ? old[seen++] : create(backends, entry->server);
        connection_configure(&backends->list[index]->connection, entry->pool->timeout,
                             entry->pool->failure_limit,
                             next->current.config->proxy.max_value_size);
        backends->list[index]->connection.will_write =
            next->has_fleet && outages_have_fleet(&entry->server->outages) ? will_write : NULL;
        if (backends->list[index]->connection.queue.messages.first == NULL)
            backends->list[index]->routed_version = next->version;
    }
    while (seen < old_count)
        retire(old[seen++]);
    free(old);
}

static void note_earlier_messages(struct backend *backend)
{
    struct connection *connection = &backend->connection;
    struct message *lists[] = {connection->matcher.awaiting.first,
                               connection->queue.messages.first};
    ARRAY_EACH (first, lists, COUNT_OF(lists)) {
        for (struct message *message = *first; message != NULL; message = message->next)
            thread_note_earlier_work(backend->owner->thread, &message->work, message->scope,
                                     message->key);
    }
}

/* What a retired connection has was noted as it retired. */
static void note_earlier_work(struct backends *backends, size_t backend_count)
{
    ARRAY_EACH (backend, backends->list, backend_count)
        note_earlier_messages(*backend);
    LIST_EACH (node, &backends->locks) {
        struct lock_work *lock = CONTAINER_OF(node, struct lock_work, node);
        thread_note_earlier_work(backends->thread, &lock->work, lock->scope, lock->key);
    }
}

void backends_begin_lock(struct backends *backends, struct lock_work *lock, pool_scope scope,
                         struct slice key)
{
    lock->scope = scope;
    lock->key = key;
    thread_begin_work(backends->thread, &lock->work);
    list_append(&backends->locks, &lock->node);
}

void backends_end_lock(struct backends *backends, struct lock_work *lock)
{
    list_remove(&lock->node);
    thread_end_work(backends->thread, &lock->work);
}

void backends_adopt_topology(struct backends *backends)
{
    struct thread_context *thread = backends->thread;
    struct topology *old = thread->topology, *next = cluster_topology(thread->cluster);
    note_earlier_work(backends, old != NULL ? old->server_count : 0);
    thread->counters->adopted_version = next->version;
    carry_over(backends, old != NULL ? old->server_count : 0, next);
    backends->epoch++;
    thread->may_race_locks |= old != NULL && old->layouts_version != next->layouts_version;
    thread->topology = next;
    thread->settings = &next->current.config->proxy;
    thread->loop.pacer.enabled = thread->settings->pacing;
    thread->hot_keys.threshold = (uint32_t)thread->settings->hot_key_rate;
    thread->earlier_work += thread->work;
    thread->work = 0;
    if (thread->earlier_work == 0)
        thread->counters->settled_version = next->version;
    topology_release(old);
}

void backends_init(struct backends *backends, struct thread_context *thread)
{
    *backends = (struct backends){thread};
    list_init(&backends->retired);
    list_init(&backends->locks);
    backends_adopt_topology(backends);
}

void backends_close(struct backends *backends)
{
    for (size_t index = 0; index < backends->thread->topology->server_count; index++)
        destroy(backends->list[index]);
    LIST_EACH (node, &backends->retired)
        destroy(CONTAINER_OF(node, struct backend, retired_node));
    free(backends->list);
}
