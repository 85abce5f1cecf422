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
                      (cluster->measures ? HTTP_MOST_CONNECTIONS + 4 : 0) +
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

static void admit(struct acceptor *acceptor, int descriptor, bool is_tls)
{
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
        counters_increment(control->counters, COUNTER_CLIENTS_ACCEPTED);
        struct worker *worker =
            control->workers[acceptor->next_worker++ % control->running_workers];
        worker_post((struct worker_event){worker, WORKER_NEW_CLIENT, descriptor, is_tls});
    }
}

static void on_accepted(void *acceptor, int descriptor)
{
    admit(acceptor, descriptor, false);
}

static void on_accepted_for_tls(void *acceptor, int descriptor)
{
    admit(acceptor, descriptor, true);
}

static bool listen_on(struct acceptor *acceptor, const struct address_list *addresses,
                      listener_callback *accepted, struct problem *problem)
{
    ARRAY_EACH (address, addresses->items, addresses->count) {
        struct listener *listener =
            listener_open(&acceptor->control->loop, address, accepted, acceptor, problem);
        if (listener == NULL)
            return false;
        acceptor->listeners[acceptor->count++] = listener;
    }
    return true;
}

bool acceptor_open(struct acceptor *acceptor, struct control *control, struct problem *problem)
{
    const struct address_list *plain = &cluster_config(&control->cluster)->proxy.listen;
    const struct address_list *secure = &cluster_config(&control->cluster)->proxy.listen_tls;
    *acceptor = (struct acceptor){.control = control};
    acceptor->listeners = memory_zeroed(plain->count + secure->count, sizeof(struct listener *));
    if (!listen_on(acceptor, plain, on_accepted, problem) ||
        !listen_on(acceptor, secure, on_accepted_for_tls, problem))
        return false;
    for (size_t index = 0; index < plain->count; index++)
        log_info("listening on %s", plain->items[index].text);
    for (size_t index = 0; index < secure->count; index++)
        log_info("listening on %s with TLS", secure->items[index].text);
    return true;
}

void acceptor_close(struct acceptor *acceptor)
{
    while (acceptor->count > 0)
        listener_close(acceptor->listeners[--acceptor->count]);
    free(acceptor->listeners);
    acceptor->listeners = NULL;
}
