#include "cluster/daemon.h"

#include <signal.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/version.h"
#include "cluster/door.h"
#include "cluster/reload.h"
#include "net/socket.h"

static const int handled_signals[] = {SIGHUP, SIGINT, SIGTERM};

struct daemon {
    struct cluster cluster;
    struct door door;
    struct reloader reloader;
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

static void on_signal(evutil_socket_t number, short events, void *context)
{
    struct daemon *daemon = context;
    if (number == SIGHUP) {
        reloader_start(&daemon->reloader);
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

bool daemon_run(struct config *config, const char *path)
{
    struct daemon daemon = {0};
    struct problem problem;
    signal(SIGPIPE, SIG_IGN);
    socket_raise_limit();
    bool started = cluster_start(&daemon.cluster, config, &problem) &&
                   reloader_init(&daemon.reloader, &daemon.cluster, config, path, &problem) &&
                   door_open(&daemon.door, &daemon.cluster, &problem);
    if (started)
        serve(&daemon);
    else
        log_error("%s", problem.text);
    door_close(&daemon.door);
    reloader_destroy(&daemon.reloader);
    cluster_stop(&daemon.cluster);
    return started;
}
