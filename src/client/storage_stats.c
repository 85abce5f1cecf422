#include "client/storage_stats.h"

#include <stdlib.h>

#include "backend/connection.h"
#include "backend/own_commands.h"
#include "base/decimal.h"

#define PATIENCE_MS 250
#define REUSE_NANOSECONDS UINT64_C(1000000000)

const char *const storage_stat_names[STORAGE_STAT_COUNT] = {
    "curr_items",        "total_items",       "bytes",
    "limit_maxbytes",    "evictions",         "reclaimed",
    "expired_unfetched", "evicted_unfetched", "get_expired",
    "get_flushed",       "crawler_reclaimed", "direct_reclaims",
};

struct storage_query {
    struct storage_stats *owner;
    struct loop *loop;
    struct topology *topology; /* One reference, which keeps the servers alive. */
    struct timer deadline;
    struct task finish;
    uint64_t began;
    uint64_t writes;
    size_t outstanding;
    size_t count;
    struct connection connections[];
};

void storage_stats_stop(struct storage_stats *stats)
{
    struct storage_query *query = stats->query;
    if (query == NULL)
        return;
    ARRAY_EACH (connection, query->connections, query->count)
        connection_close(connection, OUTCOME_NO_SERVER);
    timer_stop(&query->deadline);
    task_cancel(&query->finish);
    *stats = (struct storage_stats){NULL, query->began, clock_nanoseconds(), query->writes};
    topology_release(query->topology);
    free(query);
}

static void finish(struct task *task)
{
    storage_stats_stop(CONTAINER_OF(task, struct storage_query, finish)->owner);
}

static void on_deadline(struct timer *timer)
{
    storage_stats_stop(CONTAINER_OF(timer, struct storage_query, deadline)->owner);
}

static void on_failure(struct connection *connection, const struct connection_failure *failure)
{
    if (failure != NULL)
        connection_close(connection, OUTCOME_LOST);
}

static void note_line(struct server *server, struct slice line)
{
    token_next(&line);
    struct slice name = token_next(&line);
    uint64_t value;
    for (size_t index = 0; index < STORAGE_STAT_COUNT; index++) {
        if (slice_equal(name, slice_of(storage_stat_names[index])) &&
            decimal_parse(token_next(&line), &value))
            server->storage_stats[index] = value;
    }
}

static void on_reply(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct storage_query *query = message->context;
    if (outcome == OUTCOME_PARTIAL)
        note_line(message->server, reply->line);
    else if (--query->outstanding == 0)
        loop_defer(query->loop, &query->finish);
}

static void ask(struct storage_query *query, struct server *server)
{
    struct connection *connection = &query->connections[query->count++];
    connection_init(connection, query->loop, server, on_failure);
    connection_configure(connection, 2 * PATIENCE_MS, 1, KIB);
    connection->handshake.skips_probes = true;
    struct message *message = own_classic(&query->loop->blocks, VERB_STATS, SLICE(""), 0, 0);
    message->done = on_reply;
    message->context = query;
    query->outstanding++;
    connection_send(connection, message);
}

static void begin(struct storage_stats *stats, struct thread_context *thread, uint64_t writes)
{
    struct topology *topology = topology_retain(thread->topology);
    struct storage_query *query = stats->query =
        memory_zeroed(1, sizeof *query + topology->server_count * sizeof(struct connection));
    *query = (struct storage_query){stats,
                                    &thread->loop,
                                    topology,
                                    .finish.run = finish,
                                    .began = clock_nanoseconds(),
                                    .writes = writes};
    timer_init(&query->deadline, query->loop, on_deadline);
    timer_start(&query->deadline, PATIENCE_MS);
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        if (entry->server->state == SERVER_UP)
            ask(query, entry->server);
    }
    if (query->outstanding == 0)
        loop_defer(query->loop, &query->finish);
}

bool storage_stats_refresh(struct storage_stats *stats, struct thread_context *thread,
                           uint64_t since)
{
    const struct cluster *cluster = thread->cluster;
    uint64_t writes = cluster_total(cluster, COUNTER_STORES) +
                      cluster_total(cluster, COUNTER_DELETE_HITS) +
                      cluster_total(cluster, COUNTER_FLUSHES);
    if (thread->loop.stopping || stats->began >= since ||
        (stats->ended > 0 && stats->ended + REUSE_NANOSECONDS > since && stats->writes == writes))
        return true;
    if (stats->query == NULL)
        begin(stats, thread, writes);
    return false;
}

uint64_t storage_stats_total(const struct topology *topology, pool_scope scope, size_t index)
{
    uint64_t total = 0;
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        if (topology_server_is_in_scope(entry, scope) &&
            server_state_takes_requests(entry->server->state))
            total += entry->server->storage_stats[index];
    }
    return total;
}
