#include "cli/connect.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#include "backend/connection.h"
#include "backend/own_commands.h"
#include "base/log.h"
#include "base/memory.h"
#include "config/discovery.h"
#include "net/socket.h"
#include "recovery/refresh.h"

#define SHORTEST_TIMEOUT_MS SECOND_MS
#define POLL_MS 10

struct trial {
    const struct pool_config *pool;
    enum verb verb;
    struct connection connection;
    struct endpoint *endpoints;
    size_t count;
    size_t tried;
    bool has_answered;
    bool has_logged_in;
    struct problem problem;
};

static void on_failure(struct connection *connection, const struct connection_failure *failure)
{
    if (failure == NULL)
        return;
    CONTAINER_OF(connection, struct trial, connection)->problem = failure->cause;
    connection_close(connection, OUTCOME_LOST);
}

static void on_reply(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct trial *trial = message->context;
    if (outcome == OUTCOME_PARTIAL) {
        refresh_take_stat(message->server, reply->line);
        return;
    }
    trial->has_answered = outcome == OUTCOME_ANSWERED;
    trial->has_logged_in = trial->connection.handshake.has_logged_in;
}

/* Returns whether the trial is still going on. */
static bool go_on(struct trial *trial)
{
    struct connection *connection = &trial->connection;
    if (connection_is_idle(connection) && !trial->has_answered && trial->tried < trial->count) {
        struct message *message =
            own_classic(&connection->stream.loop->blocks, trial->verb, SLICE(""), 0, 0);
        message->done = on_reply;
        message->context = trial;
        server_set_endpoint(connection->server, &trial->endpoints[trial->tried++]);
        connection_send(connection, message);
    }
    return !connection_is_idle(connection);
}

static void prepare(struct trial *trial, struct loop *loop, struct hint_budget *budget,
                    const struct config *config, const struct server_config *listed)
{
    const struct discovered_server *found =
        discovery_find_server(&config->discoveries, &listed->address);
    struct server *server = server_create(&listed->address, 1, budget, 0);
    server_set_access(server, trial->pool->access, access_name_of(trial->pool, listed));
    connection_init(&trial->connection, loop, server, on_failure);
    connection_configure(&trial->connection, MAX(trial->pool->timeout, SHORTEST_TIMEOUT_MS), 1,
                         KIB);
    if (found == NULL || found->given.length == 0) {
        trial->count = address_resolve(&listed->address, &trial->endpoints, &trial->problem);
        return;
    }
    trial->endpoints = memory_zeroed(trial->count = 1, sizeof *trial->endpoints);
    trial->endpoints[0] = found->given;
}

static void report(const struct trial *trial, size_t index, void *failures)
{
    struct server *server = trial->connection.server;
    struct release release = server_release_of(server);
    printf("server %s of pool %s: ", server->address.text, trial->pool->name);
    if (!trial->has_answered) {
        printf("FAILED: %s\n", trial->problem.text);
        ++*(size_t *)failures;
        return;
    }
    printf("ok: memcached %s%s%s; lacks: %s\n", release.version, trial->pool->tls ? ", TLS" : "",
           trial->has_logged_in    ? ", logged in"
           : server->is_known_open ? ", asks for no password"
                                   : "",
           release_lacks(release.features).text);
}

/* Sends `verb` to each server of the pool, and then passes each trial to `take`. */
static void try_pool(const struct config *config, const struct pool_config *pool, enum verb verb,
                     void (*take)(const struct trial *trial, size_t index, void *context),
                     void *context)
{
    _Atomic ptrdiff_t buffer_bytes = 0;
    struct loop loop;
    struct hint_budget budget;
    memory_check(loop_init(&loop, &buffer_bytes) ? &loop : NULL);
    hint_budget_init(&budget);
    log_configure(LOG_ERROR, false);
    signal(SIGPIPE, SIG_IGN);
    socket_raise_limit();
    size_t count = pool->servers.count;
    struct trial *trials = memory_zeroed(count, sizeof *trials);
    for (size_t index = 0; index < count; index++) {
        trials[index] = (struct trial){pool, verb};
        prepare(&trials[index], &loop, &budget, config, &pool->servers.items[index]);
    }
    for (bool goes_on = true; goes_on; loop_run_once(&loop, POLL_MS)) {
        goes_on = false;
        ARRAY_EACH (trial, trials, count)
            goes_on |= go_on(trial);
    }
    ARRAY_EACH (trial, trials, count) {
        take(trial, (size_t)(trial - trials), context);
        connection_close(&trial->connection, OUTCOME_NO_SERVER);
        server_release(trial->connection.server);
        free(trial->endpoints);
    }
    free(trials);
    loop_destroy(&loop);
}

size_t connect_to_servers(const struct config *config)
{
    size_t failures = 0;
    ARRAY_EACH (pool, config->pools, config->pool_count)
        try_pool(config, pool, VERB_VERSION, report, &failures);
    return failures;
}

static void take_size(const struct trial *trial, size_t index, void *sizes)
{
    const struct server *server = trial->connection.server;
    ((struct server_size *)sizes)[index] =
        (struct server_size){trial->has_answered, server->bytes, server->memory_limit};
    if (!trial->has_answered)
        fprintf(stderr, "warning: server %s counts as absent: %s\n", server->address.text,
                trial->problem.text);
}

struct measured_pool {
    const struct server_list *servers;
    struct server_size *sizes;
};

static struct measured_pool measure(const struct config *config, const struct pool_config *pool)
{
    struct measured_pool result = {&pool->servers,
                                   memory_zeroed(pool->servers.count, sizeof *result.sizes)};
    try_pool(config, pool, VERB_STATS, take_size, result.sizes);
    return result;
}

static struct server_size look_up(void *context, const struct address *address)
{
    const struct measured_pool *pool = context;
    return pool->sizes[config_find_server(pool->servers, address) - pool->servers->items];
}

struct capacity connect_and_estimate(const struct config *old, const struct pool_config *before,
                                     const struct config *new, const struct pool_config *after)
{
    struct measured_pool pools[] = {measure(old, before), measure(new, after)};
    uint64_t bytes = 0;
    ARRAY_EACH (size, pools[0].sizes, before->servers.count)
        bytes += capacity_in_use(*size);
    struct capacity capacity = capacity_estimate(bytes, before, after, look_up, &pools[1]);
    free(pools[0].sizes);
    free(pools[1].sizes);
    return capacity;
}
