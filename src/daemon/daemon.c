#include "daemon/daemon.h"

#include <signal.h>

#include "admin/admin.h"
#include "base/log.h"
#include "base/quantity.h"
#include "base/version.h"
#include "daemon/notify.h"
#include "daemon/reload.h"
#include "daemon/shutdown.h"
#include "net/inherited.h"
#include "net/socket.h"

static const int handled_signals[] = {SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};

struct daemon {
    struct control control;
    struct acceptor acceptor;
    struct reloader reloader;
    struct shutdown shutdown;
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

void daemon_prepare(void)
{
    inherited_collect();
    mask_signals(SIG_BLOCK);
}

static void on_signal(evutil_socket_t number, short events, void *context)
{
    struct daemon *daemon = context;
    struct control *control = &daemon->control;
    if (number == SIGHUP) {
        reloader_start(&daemon->reloader);
    } else if (number == SIGUSR1 || number == SIGUSR2) {
        log_limited(LOG_DETAIL,
                    "ignoring %s: the log is standard error, so there is none to reopen",
                    number == SIGUSR1 ? "SIGUSR1" : "SIGUSR2");
    } else if (control->cluster.is_stopping) {
        log_info("stopping at once on a second signal");
        loop_stop(&control->loop);
    } else {
        /* Whoever presses Ctrl-C is not waiting for an application to finish. */
        uint64_t grace =
            number == SIGTERM ? cluster_config(&control->cluster)->proxy.stop_grace : 0;
        const char *name = number == SIGINT ? "SIGINT" : "SIGTERM";
        if (grace > 0)
            log_info("stopping on %s; serving %zu clients for up to %s more", name,
                     (size_t)control->cluster.clients,
                     quantity_format(QUANTITY_DURATION, grace).text);
        else
            log_info("stopping on %s", name);
        notify_stopping();
        shutdown_begin(&daemon->shutdown, &daemon->acceptor, grace);
    }
}

static void serve(struct daemon *daemon)
{
    struct control *control = &daemon->control;
    for (size_t index = 0; index < COUNT_OF(handled_signals); index++) {
        evsignal_assign(&daemon->signals[index], control->loop.base, handled_signals[index],
                        on_signal, daemon);
        event_add(&daemon->signals[index], NULL);
    }
    inherited_close_rest();
    notify_ready();
    log_info("mcring " MCRING_VERSION " is ready: servers %zu, threads %zu",
             topology_live_servers(control->cluster.topology), control->running_workers);
    acceptor_start(&daemon->acceptor);
    mask_signals(SIG_UNBLOCK);
    loop_run(&control->loop);
    mask_signals(SIG_BLOCK);
    timer_stop(&daemon->shutdown.poll);
    for (size_t index = 0; index < COUNT_OF(handled_signals); index++)
        event_del(&daemon->signals[index]);
}

bool daemon_run(struct config *config, const char *path)
{
    struct daemon daemon = {0};
    struct control *control = &daemon.control;
    struct admin admin = {&control->cluster, &control->recovery, &control->migration,
                          &control->fleets,  reloader_is_busy,   &daemon.reloader};
    struct problem problem;
    signal(SIGPIPE, SIG_IGN);
    socket_raise_limit();
    bool has_started = control_start(control, config, &problem) &&
                       reloader_init(&daemon.reloader, control, path, &problem) &&
                       acceptor_open(&daemon.acceptor, control, &problem) &&
                       admin_open(&admin, &problem);
    if (has_started)
        serve(&daemon);
    else
        log_error("%s", problem.text);
    admin_close(&admin);
    acceptor_close(&daemon.acceptor);
    reloader_destroy(&daemon.reloader);
    control_stop(control);
    return has_started;
}
