#include "cluster/door.h"

#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "net/http.h"
#include "net/listener.h"
#include "net/socket.h"
#include "protocol/errors.h"
#include "proxy/worker.h"

#define DESCRIPTORS_PER_THREAD 4
#define SPARE_DESCRIPTORS 24

/* Clients must leave enough descriptors for every server to be reconnected, fenced and probed. */
static size_t descriptors_for_clients(const struct door *door)
{
    const struct commons *commons = &door->cluster->commons;
    size_t threads = commons->worker_count + 1;
    size_t reserved = SPARE_DESCRIPTORS + 2 * door->count +
                      (commons->measures ? HTTP_MOST_CONNECTIONS + 4 : 0) +
                      threads * (DESCRIPTORS_PER_THREAD + 2 * commons->topology->server_count);
    size_t limit = socket_limit();
    return limit > reserved + limit / 8 ? limit - reserved : limit / 8;
}

static void refuse(struct door *door, int descriptor, const char *limit_name, size_t limit)
{
    log_limited(LOG_WARNING, "refusing client %s: too many connections; %s allows %zu",
                socket_peer(descriptor).text, limit_name, limit);
    counters_add(door->cluster->counters, COUNTER_CLIENTS_REFUSED, 1);
    send(descriptor, ERROR_TOO_MANY_CLIENTS, sizeof ERROR_TOO_MANY_CLIENTS - 1, MSG_NOSIGNAL);
    close(descriptor);
}

static void admit(struct door *door, int descriptor, bool is_tls)
{
    struct cluster *cluster = door->cluster;
    size_t clients = cluster->commons.clients;
    size_t configured = cluster_config(cluster)->proxy.max_clients;
    size_t possible = descriptors_for_clients(door);
    if (clients >= configured) {
        refuse(door, descriptor, "max_clients", configured);
    } else if (clients >= possible) {
        refuse(door, descriptor, "the limit on open files (ulimit -n)", possible);
    } else {
        cluster->commons.clients++;
        cluster->commons.unfinished_clients++;
        counters_add(cluster->counters, COUNTER_CLIENTS_ACCEPTED, 1);
        worker_give_client(cluster->workers[door->next_worker++ % cluster->running_workers],
                           descriptor, is_tls);
    }
}

static void on_accepted(void *door, int descriptor)
{
    admit(door, descriptor, false);
}

static void on_accepted_for_tls(void *door, int descriptor)
{
    admit(door, descriptor, true);
}

static bool listen_on(struct door *door, const struct address_list *addresses,
                      listener_callback *accepted, struct problem *problem)
{
    for (size_t index = 0; index < addresses->count; index++, door->count++) {
        door->listeners[door->count] =
            listener_open(&door->cluster->loop, &addresses->items[index], accepted, door, problem);
        if (door->listeners[door->count] == NULL)
            return false;
    }
    return true;
}

bool door_open(struct door *door, struct cluster *cluster, struct problem *problem)
{
    const struct address_list *plain = &cluster_config(cluster)->proxy.listen;
    const struct address_list *secure = &cluster_config(cluster)->proxy.listen_tls;
    *door = (struct door){.cluster = cluster};
    door->listeners = memory_zeroed(plain->count + secure->count, sizeof(struct listener *));
    if (!listen_on(door, plain, on_accepted, problem) ||
        !listen_on(door, secure, on_accepted_for_tls, problem))
        return false;
    for (size_t index = 0; index < plain->count; index++)
        log_info("listening on %s", plain->items[index].text);
    for (size_t index = 0; index < secure->count; index++)
        log_info("listening on %s with TLS", secure->items[index].text);
    return true;
}

void door_close(struct door *door)
{
    while (door->count > 0)
        listener_close(door->listeners[--door->count]);
    free(door->listeners);
    door->listeners = NULL;
}
