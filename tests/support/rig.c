#include "support/rig.h"

#include <sys/syscall.h>
#include <unistd.h>

#include "base/log.h"
#include "config/load.h"
#include "protocol/fleet_items.h"

#define FEATURES_OF_SERVERS ((feature_set)((1 << FEATURE_COUNT) - 1) & ~FEATURE_EXPLICIT_CAS)

struct rig_worker {
    struct thread_context thread;
    struct backends backends;
    struct replicator replicator;
    struct router router;
    struct pipeline pipeline;
};

static struct rig {
    struct loop loop;
    struct cluster cluster;
    struct recovery recovery;
    struct migration migration;
    struct task notify_workers;
    size_t running_workers;
    struct rig_worker workers[WORKERS];
    struct server *failing;
    const struct connection
        *just_locked; /* The last reply that the test gave there was to a lock. */
    bool shows_marks;
    struct outages *told; /* Those that have `view`, or NULL. */
    struct outage_view view;
    unsigned ports[MOST_SERVERS];
} * rig;

struct cluster *rig_cluster(void)
{
    return &rig->cluster;
}

struct thread_context *rig_thread(size_t worker)
{
    return &rig->workers[worker].thread;
}

struct monitor *rig_monitor(size_t server)
{
    LIST_EACH (node, &rig->recovery.monitors) {
        if (monitor_at(node)->server->address.port == rig->ports[server])
            return monitor_at(node);
    }
    fail_msg("there is no server %zu", server);
    abort();
}

struct server *rig_server(size_t server)
{
    return rig_monitor(server)->server;
}

static struct connection *connection_of(size_t who, size_t server)
{
    if (who == MONITOR)
        return &rig_monitor(server)->connection;
    return &backends_find(&rig->workers[who].backends, rig_server(server))->connection;
}

/* Running */

/* Returns whether there were any. Those that would write to a socket are dropped. */
static bool run_tasks(struct loop *loop)
{
    void (*flush)(struct task *) = monitor_at(rig->recovery.monitors.next)->connection.flush.run;
    loop_read_inbox(loop);
    bool has_any = !list_is_empty(&loop->tasks);
    while (!list_is_empty(&loop->tasks)) {
        struct task *task = CONTAINER_OF(loop->tasks.next, struct task, node);
        task_cancel(task);
        if (task->run != flush)
            task->run(task);
    }
    return has_any;
}

static bool answer_marks(void);

static void run(void)
{
    for (bool goes_on = true; goes_on;) {
        goes_on = false;
        ARRAY_EACH (worker, rig->workers, rig->running_workers)
            goes_on |= run_tasks(&worker->thread.loop);
        goes_on |= run_tasks(&rig->loop);
        goes_on = goes_on || answer_marks();
    }
}

static uint64_t milliseconds = HOUR_MS;

/* This takes the place of libc's. In a rig, no test depends on how fast the machine is. */
int clock_gettime(clockid_t clock, struct timespec *now)
{
    if (rig == NULL || clock != CLOCK_BOOTTIME)
        return (int)syscall(SYS_clock_gettime, clock, now);
    *now = (struct timespec){(time_t)(milliseconds / SECOND_MS),
                             (long)(milliseconds % SECOND_MS) * 1000000};
    return 0;
}

static void fire(struct timer *timer)
{
    if (timer_is_running(timer)) {
        timer_stop(timer);
        timer->fire(timer);
    }
}

void rig_wait(void)
{
    milliseconds++;
    ARRAY_EACH (worker, rig->workers, WORKERS)
        fire(&worker->thread.loop.patience);
    LIST_EACH (node, &rig->recovery.monitors)
        fire(&monitor_at(node)->delay);
    run();
}

bool rig_copy_backlogs(void)
{
    struct replicator *replicator = &rig->workers[0].replicator;
    LIST_EACH (node, &rig->recovery.monitors) {
        struct server *server = monitor_at(node)->server;
        char storage[UINT8_MAX];
        while (server->state == SERVER_UP && server->fill.unfinished > 0) {
            replicator_repair(replicator, SCOPE_SHARED,
                              fill_take_from_backlog(&server->fill, storage));
            server->fill.unfinished--;
        }
    }
    run();
    return replicator->background_repairs > 0;
}

/* Starting and stopping */

static void notify_workers(struct task *task)
{
    ARRAY_EACH (worker, rig->workers, rig->running_workers)
        backends_observe_all(&worker->backends);
}

void rig_reload(const char *servers, const char *pool_settings)
{
    char text[512];
    char *end = text + sprintf(text, "[pool main]\ntimeout = 1m\nvnodes = 8\n%s\n", pool_settings);
    for (const char *digit = servers; *digit != '\0'; digit++)
        end += sprintf(end, "server = 127.0.0.1:%u\n", rig->ports[*digit - '0']);
    struct problem problem;
    struct config *config =
        config_parse(slice_between(text, end), "rig", &(struct config_context){0}, &problem);
    assert_string_equal(config != NULL ? "" : problem.text, "");
    migration_apply(&rig->migration, config);
    config_free(config);
    LIST_EACH (node, &rig->recovery.monitors) {
        server_set_release(monitor_at(node)->server,
                           &(struct release){"1.6.18", FEATURES_OF_SERVERS, true});
    }
    run();
}

static void on_answered(struct request *request, enum outcome outcome, const struct reply *reply)
{
    struct rig_request *own = CONTAINER_OF(request, struct rig_request, request);
    assert_false(own->is_answered);
    own->is_answered = true;
    own->outcome = outcome;
    if (reply != NULL)
        slice_put(own->reply, (struct slice){reply->line.data, reply->length - 2});
}

static void start_worker(struct rig_worker *worker, size_t index)
{
    struct thread_context *thread = &worker->thread;
    assert_true(loop_init(&thread->loop, &rig->cluster.buffer_bytes));
    thread->cluster = &rig->cluster;
    thread->index = index;
    thread->counters = rig->cluster.counters[index];
    hot_keys_init(&thread->hot_keys, rig->cluster.seed, clock_milliseconds());
    backends_init(&worker->backends, thread);
    replicator_init(&worker->replicator, &worker->backends);
    router_init(&worker->router, &worker->backends, &worker->replicator);
    worker->pipeline = (struct pipeline){&worker->router, on_answered};
}

/* A new monitor has its server probed, in case that has a leftover mark. */
static void answer_probes(size_t count)
{
    for (size_t server = 0; server < count; server++) {
        while (rig_monitor(server)->phase != PHASE_SERVING) {
            if (strcmp(rig_next(MONITOR, server), "version") == 0)
                rig_reply(MONITOR, server, "VERSION 1.6.18");
            rig_wait();
        }
    }
}

void rig_start(size_t count, const char *pool_settings)
{
    log_configure(LOG_ERROR, false);
    rig = memory_zeroed(1, sizeof *rig);
    cluster_init(&rig->cluster, WORKERS);
    rig->cluster.seed = 1;
    hint_budget_configure(&rig->cluster.hint_budget, 100, false);
    assert_true(loop_init(&rig->loop, &rig->cluster.buffer_bytes));
    rig->notify_workers.run = notify_workers;
    rig->recovery = (struct recovery){&rig->loop, &rig->cluster, rig->cluster.counters[WORKERS],
                                      &rig->notify_workers};
    recovery_init(&rig->recovery);
    migration_init(&rig->migration, &rig->recovery);
    for (unsigned index = 0; index < MOST_SERVERS; index++)
        rig->ports[index] = index + 1;
    rig_reload(&"3210"[MOST_SERVERS - count], pool_settings);

    uint16_t list[MOST_SERVERS];
    const struct pool_config *pool = cluster_config(&rig->cluster)->pools;
    placement_list(pool->placement, SLICE("k"), list, count);
    for (size_t place = 0; place < count; place++)
        rig->ports[place] = pool->servers.items[list[place]].address.port;
    for (; rig->running_workers < WORKERS; rig->running_workers++)
        start_worker(&rig->workers[rig->running_workers], rig->running_workers);
    answer_probes(count);
}

static void stop_worker(struct rig_worker *worker)
{
    struct loop *loop = &worker->thread.loop;
    loop_stop(loop);
    backends_close(&worker->backends);
    loop_finish_tasks(loop);
    router_destroy(&worker->router);
    assert_int_equal(worker->thread.work + worker->thread.earlier_work, 0);
    assert_int_equal(worker->pipeline.slow_paths + worker->pipeline.updates, 0);
    for (struct request *request = worker->pipeline.first, *next; request != NULL; request = next) {
        next = request->next;
        assert_true(CONTAINER_OF(request, struct rig_request, request)->is_answered);
        message_free(&loop->blocks, &request->message);
    }
    loop_destroy(loop);
    topology_release(worker->thread.topology);
}

int rig_teardown(void **state)
{
    ARRAY_EACH (worker, rig->workers, WORKERS)
        stop_worker(worker);
    assert_int_equal(rig->cluster.key_locks, 0);
    LIST_EACH (node, &rig->recovery.monitors)
        assert_int_equal(monitor_at(node)->server->pins + monitor_at(node)->server->key_locks, 0);
    if (rig->told != NULL)
        outages_remove_view(rig->told, &rig->view);
    recovery_destroy(&rig->recovery);
    loop_read_inbox(&rig->loop);
    loop_destroy(&rig->loop);
    cluster_destroy(&rig->cluster);
    free(rig);
    rig = NULL;
    return 0;
}

/* Clients */

void rig_mark_down_after_routing(size_t server)
{
    rig->failing = rig_server(server);
}

struct rig_request *rig_request(size_t worker, const char *text)
{
    struct pipeline *pipeline = &rig->workers[worker].pipeline;
    bool has_in_flight = false;
    for (const struct request *earlier = pipeline->first; earlier != NULL; earlier = earlier->next)
        has_in_flight |= earlier->state != REQUEST_IDLE;
    char value[32] = "";
    size_t length = strcspn(text, "=");
    if (text[length] == '=')
        snprintf(value, sizeof value, "%s\r\n", text + length + 1);
    struct command command;
    struct route route;
    command_parse((struct slice){text, length}, &command);
    assert_null(command.error);
    if (!router_route(pipeline, has_in_flight, command.key, command.traits, &route))
        return NULL;
    struct message *message = message_create(&pipeline->router->thread->loop.blocks,
                                             sizeof(struct rig_request), &command, slice_of(value));
    struct rig_request *own = CONTAINER_OF(message, struct rig_request, request.message);
    pipeline_append(pipeline, &own->request);
    if (rig->failing != NULL)
        rig->failing->state = SERVER_DOWN;
    rig->failing = NULL;
    if (command.verb == VERB_FLUSH_ALL) {
        route_release(&route);
        router_flush(&own->request, rig_server(0));
    } else {
        router_send(&own->request, &route);
    }
    run();
    return own;
}

/* Servers */

const char *rig_next(size_t who, size_t server)
{
    static char text[COMMAND_LINE_LIMIT];
    struct connection *connection = connection_of(who, server);
    const struct message *message = connection->queue.messages.first;
    if (message == NULL || connection->is_held)
        return "";
    if (message_is_retrieval(message)) {
        *message_put_retrieval(text, message) = '\0';
        return text;
    }
    struct blocks *blocks = &connection->stream.loop->blocks;
    struct buffer wire = {0};
    message_write(message, 0, FEATURES_OF_SERVERS, &wire, blocks);
    struct slice bytes = buffer_contents(&wire);
    struct slice line = slice_between(bytes.data, memchr(bytes.data, '\r', bytes.length));
    char *end = slice_put(text, line);
    if (message->value_length > 0)
        end = slice_put(slice_put(end, SLICE("=")), slice_after(bytes, line.length + 2)) - 2;
    *end = '\0';
    buffer_clear(&wire, blocks);
    return text;
}

static void answer(struct connection *connection, const char *reply)
{
    char text[128];
    struct reply parsed;
    snprintf(text, sizeof text, "%s\r\n", reply != NULL ? reply : "END");
    assert_int_equal(reply_parse(slice_of(text), SLICE(""), &parsed), REPLY_COMPLETE);
    message_finish(&connection->stream.loop->blocks, send_queue_pop(&connection->queue),
                   OUTCOME_ANSWERED, reply != NULL ? &parsed : NULL);
}

void rig_reply(size_t who, size_t server, const char *reply)
{
    struct connection *connection = connection_of(who, server);
    const struct message *message = connection->queue.messages.first;
    if (message->verb == VERB_META_SET && slice_starts_with(message->key, SLICE(OWN_KEY_PREFIX)))
        rig->just_locked = connection;
    else if (rig->just_locked == connection)
        rig->just_locked = NULL;
    answer(connection, reply);
    run();
}

/* Marks */

void rig_tell_outages(size_t server, struct outage_facts facts)
{
    struct outages *outages = &rig_server(server)->outages;
    if (rig->told == NULL)
        outages_add_view(outages, &rig->view, cluster_config(&rig->cluster)->pools->fleet_id);
    rig->told = outages;
    outages_tell(outages, &rig->view, facts);
}

void rig_show_marks(void)
{
    rig->shows_marks = true;
}

static bool is_on_mark(const struct message *message)
{
    return message != NULL && fleet_owns_key(message->key);
}

static bool answer_mark(struct connection *connection)
{
    const struct message *next = connection->queue.messages.first;
    bool is_vetting = next != NULL && next->verb == VERB_META_DEBUG && is_on_mark(next->next) &&
                      connection != rig->just_locked;
    if (connection->is_held || !(is_on_mark(next) || is_vetting))
        return false;
    answer(connection, is_vetting                  ? "EN"
                       : next->verb == VERB_GETS   ? "VALUE mark 0 0 1\r\n"
                       : next->verb == VERB_DELETE ? "DELETED"
                                                   : "STORED");
    return true;
}

static bool answer_marks(void)
{
    ARRAY_EACH (worker, rig->workers, rig->shows_marks ? 0 : rig->running_workers) {
        for (size_t index = 0; index < worker->thread.topology->server_count; index++) {
            if (answer_mark(&worker->backends.list[index]->connection))
                return true;
        }
    }
    LIST_EACH (node, &rig->recovery.monitors) {
        if (!rig->shows_marks && answer_mark(&monitor_at(node)->connection))
            return true;
    }
    return false;
}

void rig_fail(size_t who, size_t server, size_t sent)
{
    struct connection *connection = connection_of(who, server);
    for (struct message *message = connection->queue.messages.first; message != NULL && sent > 0;
         message = message->next, sent--)
        message->stream_end = 0;
    connection->failed(connection,
                       &(struct connection_failure){{"lost"}, COUNTER_CONNECTIONS_LOST});
    run();
}
