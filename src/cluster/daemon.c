#include "cluster/daemon.h"

#include <signal.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/version.h"
#include "config/quantity.h"
#include "net/socket.h"

static const int handled_signals[DAEMON_SIGNAL_COUNT] = {SIGHUP, SIGINT, SIGTERM};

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

static void on_signal(evutil_socket_t number, short events, void *context)
{
    struct daemon *daemon = context;
    struct cluster *cluster = &daemon->cluster;
    if (number == SIGHUP) {
        reloader_start(&daemon->reloader);
    } else if (cluster->is_stopping) {
        log_info("stopping at once on a second signal");
        loop_stop(&cluster->loop);
    } else {
        /* Whoever presses Ctrl-C is not waiting for an application to finish. */
        uint64_t grace = number == SIGTERM ? cluster_config(cluster)->proxy.stop_grace : 0;
        log_info("stopping on %s; serving %zu clients for up to %s more",
                 number == SIGINT ? "SIGINT" : "SIGTERM", (size_t)cluster->commons.clients,
                 quantity_format(QUANTITY_DURATION, grace).text);
        stop_begin(&daemon->stop, &daemon->door, grace);
    }
}

void daemon_run(struct daemon *daemon)
{
    struct cluster *cluster = &daemon->cluster;
    for (size_t index = 0; index < COUNT_OF(handled_signals); index++) {
        evsignal_assign(&daemon->signals[index], cluster->loop.base, handled_signals[index],
                        on_signal, daemon);
        event_add(&daemon->signals[index], NULL);
    }
    log_info("mcring " MCRING_VERSION " is ready: servers %zu, threads %zu",
             topology_live_servers(cluster->commons.topology), cluster->running_workers);
    /* The workers keep the mask that they were started with. */
    mask_signals(SIG_UNBLOCK);
    loop_run(&cluster->loop);
    mask_signals(SIG_BLOCK);
    timer_stop(&daemon->stop.poll);
    for (size_t index = 0; index < COUNT_OF(handled_signals); index++)
        event_del(&daemon->signals[index]);
}

bool daemon_start(struct daemon *daemon, struct config *config, const char *path,
                  struct problem *problem)
{
    signal(SIGPIPE, SIG_IGN);
    socket_raise_limit();
    return cluster_start(&daemon->cluster, config, problem) &&
           reloader_init(&daemon->reloader, &daemon->cluster, path, problem) &&
           door_open(&daemon->door, &daemon->cluster, problem);
}

void daemon_finish(struct daemon *daemon)
{
    door_close(&daemon->door);
    reloader_destroy(&daemon->reloader);
    cluster_stop(&daemon->cluster);
}
