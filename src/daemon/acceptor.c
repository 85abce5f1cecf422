#include "daemon/acceptor.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "net/http.h"
#include "net/listener.h"
#include "net/socket.h"

#define DESCRIPTORS_PER_THREAD 4
#define SPARE_DESCRIPTORS 24
#define LIMIT_KEPT_MS 100

/* Clients must leave enough descriptors for every server to be reconnected, fenced and probed. */
static size_t descriptors_for_clients(const struct acceptor *acceptor)
{
    const struct cluster *cluster = &acceptor->control->cluster;
    size_t threads = cluster->worker_count + 1;
    const struct topology *topology = acceptor->thread->topology;
    size_t for_fleets = topology->has_fleet ? topology->server_count : 0;
    size_t reserved = SPARE_DESCRIPTORS + for_fleets + 2 * acceptor->count +
                      (cluster->has_admin ? HTTP_MOST_CONNECTIONS + 4 : 0) +
                      threads * (DESCRIPTORS_PER_THREAD + 2 * topology->server_count);
    size_t limit = acceptor->descriptor_limit;
    return limit > reserved + limit / 8 ? limit - reserved : limit / 8;
}

static void refuse(struct acceptor *acceptor, int descriptor, const char *limit_name, size_t limit)
{
    log_limited(LOG_WARNING, "refusing client %s: too many connections; %s allows %zu",
                socket_peer(descriptor).text, limit_name, limit);
    counters_increment(acceptor->thread->counters, COUNTER_CLIENTS_REFUSED);
    send(descriptor, ERROR_TOO_MANY_CLIENTS, sizeof ERROR_TOO_MANY_CLIENTS - 1, MSG_NOSIGNAL);
    close(descriptor);
}

static void admit(void *context, int descriptor)
{
    const struct client_listener *listener = context;
    struct acceptor *acceptor = listener->acceptor;
    struct control *control = acceptor->control;
    size_t clients = control->cluster.clients;
    worker_refresh(control->workers[0]);
    size_t configured = acceptor->thread->settings->max_clients;
    /* The limit can be changed from outside, but asking for it is a system call. */
    if (clock_coarse_milliseconds() - acceptor->limit_read_at >= LIMIT_KEPT_MS) {
        acceptor->limit_read_at = clock_coarse_milliseconds();
        acceptor->descriptor_limit = socket_limit();
    }
    size_t possible = descriptors_for_clients(acceptor);
    if (clients >= configured) {
        refuse(acceptor, descriptor, "max_clients", configured);
    } else if (clients >= possible) {
        refuse(acceptor, descriptor, "the limit on open files (ulimit -n)", possible);
    } else {
        control->cluster.clients++;
        control->cluster.unfinished_clients++;
        listener->scope->clients++;
        counters_increment(&listener->scope->counters[acceptor->thread->index],
                           COUNTER_CLIENTS_ACCEPTED);
        size_t index = acceptor->next_worker++ % control->cluster.worker_count;
        struct worker_event event = {control->workers[index], WORKER_NEW_CLIENT, descriptor,
                                     listener->is_tls, listener->scope};
        (index == acceptor->thread->index ? worker_handle : worker_post)(event);
    }
}

static bool listen_on(struct client_listener kind, const struct address_list *addresses,
                      struct problem *problem)
{
    struct acceptor *acceptor = kind.acceptor;
    const char *pool = kind.scope->pool_name;
    ARRAY_EACH (address, addresses->items, addresses->count) {
        struct client_listener *next = &acceptor->listeners[acceptor->count];
        *next = kind;
        next->listener = listener_open(&acceptor->thread->loop, address, admit, next, problem);
        if (next->listener == NULL)
            return false;
        acceptor->count++;
        log_detail("listening on %s%s%s", address->text,
                   kind.is_tls    ? " with TLS"
                   : pool != NULL ? " for pool "
                                  : "",
                   pool != NULL ? pool : "");
    }
    return true;
}

bool acceptor_open(struct acceptor *acceptor, struct control *control, struct problem *problem)
{
    const struct config *config = cluster_config(&control->cluster);
    size_t count = config->proxy.listen.count + config->proxy.listen_tls.count;
    ARRAY_EACH (pool, config->pools, config->pool_count)
        count += pool->listen.count;
    *acceptor = (struct acceptor){control, worker_context(control->workers[0]),
                                  memory_zeroed(count, sizeof *acceptor->listeners)};
    ARRAY_EACH (scope, control->cluster.scopes, control->cluster.scope_count) {
        struct client_listener plain = {acceptor, NULL, scope},
                               secure = {acceptor, NULL, scope, true};
        if (scope->id != SCOPE_SHARED
                ? !listen_on(plain, &config_find_pool(config, scope->pool_name)->listen, problem)
                : !listen_on(plain, &config->proxy.listen, problem) ||
                      !listen_on(secure, &config->proxy.listen_tls, problem))
            return false;
    }
    return true;
}

static void start_listeners(void *context)
{
    struct acceptor *acceptor = context;
    ARRAY_EACH (entry, acceptor->listeners, acceptor->count)
        listener_start(entry->listener);
}

void acceptor_start(struct acceptor *acceptor)
{
    loop_call(&acceptor->thread->loop, start_listeners, acceptor);
}

static void close_listeners(void *context)
{
    struct acceptor *acceptor = context;
    while (acceptor->count > 0)
        listener_close(acceptor->listeners[--acceptor->count].listener);
}

void acceptor_close(struct acceptor *acceptor)
{
    if (acceptor->count > 0)
        loop_call(&acceptor->thread->loop, close_listeners, acceptor);
    free(acceptor->listeners);
    acceptor->listeners = NULL;
}
