#include "cluster/daemon.h"

#include <signal.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/memory.h"
#include "base/version.h"
#include "cluster/door.h"
#include "config/changes.h"
#include "config/settings.h"
#include "net/socket.h"

static const int handled_signals[] = {SIGHUP, SIGINT, SIGTERM};

struct daemon {
    struct cluster cluster;
    struct door door;
    const char *path;
    struct section started;
    struct address_list listening;
    struct event signals[COUNT_OF(handled_signals)];
};

static void mask_signals(int how)
{
    sigset_t set;
    sigemptyset(&set);
    for (size_t index = 0; index < COUNT_OF(handled_signals); index++)
        sigaddset(&set, handled_signals[index]);
    pthread_sigmask(how, &set, NULL);
}

void daemon_defer_signals(void)
{
    mask_signals(SIG_BLOCK);
}

static bool is_loopback(const struct address *address)
{
    return strcmp(address->host, "127.0.0.1") == 0 || strcasecmp(address->host, "localhost") == 0;
}

static bool reaches(const struct address *server, const struct address *listener)
{
    return address_equal(server, listener) ||
           (server->port == listener->port && is_loopback(server) &&
            (is_loopback(listener) || strcmp(listener->host, "0.0.0.0") == 0));
}

/* Easy to write, since both addresses default to port 11211; every request would circle. */
static bool check_for_loop(const struct daemon *daemon, const struct config *config,
                           struct problem *problem)
{
    for (size_t pool = 0; pool < config->pool_count; pool++) {
        const struct server_list *servers = &config->pools[pool].servers;
        for (size_t index = 0; index < servers->count * daemon->listening.count; index++) {
            const struct server_config *server = &servers->items[index % servers->count];
            if (!reaches(&server->address, &daemon->listening.items[index / servers->count]))
                continue;
            problem_set(problem,
                        "server %s is where mcring itself listens; choose another listen "
                        "address",
                        server->address.text);
            return daemon->path != NULL &&
                   problem_prefix(problem, "%s:%u", daemon->path, server->line);
        }
    }
    return true;
}

static void reload(struct daemon *daemon)
{
    struct cluster *cluster = &daemon->cluster;
    if (daemon->path == NULL) {
        log_warning("nothing to reload: mcring was started without a configuration file");
        return;
    }
    struct problem problem;
    struct config *config = config_load(daemon->path, &problem);
    if (config == NULL || !check_for_loop(daemon, config, &problem)) {
        log_error("reload failed, nothing changed: %s", problem.text);
        counters_add(cluster->counters, COUNTER_RELOAD_FAILURES, 1);
        config_free(config);
        return;
    }
    size_t changes = changes_log(&daemon->started, cluster_config(cluster), config);
    cluster_apply(cluster, config);
    log_info("reloaded %s%s", daemon->path, changes == 0 ? "; nothing changed" : "");
    counters_add(cluster->counters, COUNTER_RELOADS, 1);
}

static void on_signal(evutil_socket_t number, short events, void *context)
{
    struct daemon *daemon = context;
    if (number == SIGHUP) {
        reload(daemon);
    } else {
        log_info("stopping on %s", number == SIGINT ? "SIGINT" : "SIGTERM");
        loop_stop(&daemon->cluster.loop);
    }
}

static void serve(struct daemon *daemon)
{
    struct cluster *cluster = &daemon->cluster;
    for (size_t index = 0; index < COUNT_OF(handled_signals); index++) {
        evsignal_assign(&daemon->signals[index], cluster->loop.base, handled_signals[index],
                        on_signal, daemon);
        event_add(&daemon->signals[index], NULL);
    }
    log_info("mcring " MCRING_VERSION " is ready: servers %zu, threads %zu",
             cluster->commons.topology->server_count, cluster->running_workers);
    /* The workers keep the mask that they were started with. */
    mask_signals(SIG_UNBLOCK);
    loop_run(&cluster->loop);
    mask_signals(SIG_BLOCK);
    for (size_t index = 0; index < COUNT_OF(handled_signals); index++)
        event_del(&daemon->signals[index]);
}

static void remember_start(struct daemon *daemon, const struct config *config)
{
    const struct address_list *listen = &config->proxy.listen;
    daemon->listening.count = listen->count;
    daemon->listening.items = memory_zeroed(listen->count, sizeof *listen->items);
    memcpy(daemon->listening.items, listen->items, listen->count * sizeof *listen->items);
    changes_remember(&daemon->started, config);
}

bool daemon_run(struct config *config, const char *path)
{
    struct daemon daemon = {.path = path};
    struct problem problem;
    signal(SIGPIPE, SIG_IGN);
    socket_raise_limit();
    remember_start(&daemon, config);
    bool started = cluster_start(&daemon.cluster, config, &problem) &&
                   check_for_loop(&daemon, config, &problem) &&
                   door_open(&daemon.door, &daemon.cluster, &problem);
    if (started)
        serve(&daemon);
    else
        log_error("%s", problem.text);
    door_close(&daemon.door);
    cluster_stop(&daemon.cluster);
    settings_free(&daemon.started);
    free(daemon.listening.items);
    return started;
}
