#include "daemon/acceptor.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "net/http.h"
#include "net/listener.h"
#include "net/socket.h"

#define DESCRIPTORS_PER_THREAD 4
#define SPARE_DESCRIPTORS 24

/* Clients must leave enough descriptors for every server to be reconnected, fenced and probed. */
static size_t descriptors_for_clients(const struct acceptor *acceptor)
{
    const struct cluster *cluster = &acceptor->control->cluster;
    size_t threads = cluster->worker_count + 1;
    size_t for_fleets = cluster->topology->has_fleet ? cluster->topology->server_count : 0;
    size_t reserved = SPARE_DESCRIPTORS + for_fleets + 2 * acceptor->count +
                      (cluster->has_admin ? HTTP_MOST_CONNECTIONS + 4 : 0) +
                      threads * (DESCRIPTORS_PER_THREAD + 2 * cluster->topology->server_count);
    size_t limit = socket_limit();
    return limit > reserved + limit / 8 ? limit - reserved : limit / 8;
}

static void refuse(struct acceptor *acceptor, int descriptor, const char *limit_name, size_t limit)
{
    log_limited(LOG_WARNING, "refusing client %s: too many connections; %s allows %zu",
                socket_peer(descriptor).text, limit_name, limit);
    counters_increment(acceptor->control->counters, COUNTER_CLIENTS_REFUSED);
    send(descriptor, ERROR_TOO_MANY_CLIENTS, sizeof ERROR_TOO_MANY_CLIENTS - 1, MSG_NOSIGNAL);
    close(descriptor);
}

static void admit(void *context, int descriptor)
{
    const struct client_listener *listener = context;
    struct acceptor *acceptor = listener->acceptor;
    struct control *control = acceptor->control;
    size_t clients = control->cluster.clients;
    size_t configured = cluster_config(&control->cluster)->proxy.max_clients;
    size_t possible = descriptors_for_clients(acceptor);
    if (clients >= configured) {
        refuse(acceptor, descriptor, "max_clients", configured);
    } else if (clients >= possible) {
        refuse(acceptor, descriptor, "the limit on open files (ulimit -n)", possible);
    } else {
        control->cluster.clients++;
        control->cluster.unfinished_clients++;
        listener->scope->clients++;
        counters_increment(&listener->scope->counters[control->cluster.worker_count],
                           COUNTER_CLIENTS_ACCEPTED);
        struct worker *worker =
            control->workers[acceptor->next_worker++ % control->running_workers];
        worker_post((struct worker_event){worker, WORKER_NEW_CLIENT, descriptor, listener->is_tls,
                                          listener->scope});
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
        next->listener = listener_open(&acceptor->control->loop, address, admit, next, problem);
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
    *acceptor = (struct acceptor){control, memory_zeroed(count, sizeof *acceptor->listeners)};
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

void acceptor_close(struct acceptor *acceptor)
{
    while (acceptor->count > 0)
        listener_close(acceptor->listeners[--acceptor->count].listener);
    free(acceptor->listeners);
    acceptor->listeners = NULL;
}
