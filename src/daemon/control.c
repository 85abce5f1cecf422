#include "daemon/control.h"

#include <stdlib.h>

#include "base/cpus.h"
#include "base/log.h"
#include "config/discovery.h"
#include "recovery/survey.h"
#include "replication/replicator.h"
#include "steering/steering.h"

static void notify_workers(struct task *task)
{
    struct control *control = CONTAINER_OF(task, struct control, notify_workers);
    for (size_t index = 0; index < control->running_workers; index++)
        worker_post((struct worker_event){control->workers[index], WORKER_SERVERS_CHANGED});
}

void control_take_discoveries(struct control *control, const struct config *config,
                              struct discovery_list discoveries)
{
    discovery_list_free(&control->discoveries);
    control->discoveries = discoveries;
    recovery_follow_discoveries(&control->recovery, config);
}

void control_apply(struct control *control, struct config *config)
{
    const struct proxy_config *settings = &config->proxy;
    hint_budget_configure(&control->cluster.hint_budget, settings->max_hints,
                          settings->hint_overflow == HINT_OVERFLOW_FORGET);
    log_configure((enum log_level)settings->log_level, settings->log_format == LOG_FORMAT_JSON);
    control_take_discoveries(control, config, discovery_list_copy(&config->discoveries));
    fleets_apply(&control->fleets, config);
    config_free(config);
}

bool control_start(struct control *control, struct config *config, struct problem *problem)
{
    size_t count = config->proxy.threads == THREADS_AUTO ? cpus_available() : config->proxy.threads;
    *control = (struct control){.notify_workers.run = notify_workers};
    cluster_init(&control->cluster, count);
    cluster_add_scopes(&control->cluster, config);
    control->cluster.has_admin = config->proxy.admin_listen.count > 0;
    control->counters = control->cluster.counters[count];
    control->workers = memory_zeroed(count, sizeof(struct worker *));
    if (!loop_init(&control->loop, &control->cluster.buffer_bytes)) {
        problem_set(problem, "cannot create an event loop: %m");
        config_free(config);
        return false;
    }
    control->recovery = (struct recovery){
        &control->loop,      &control->cluster,   control->counters,    &control->notify_workers,
        migration_hand_back, &control->migration, &control->discoveries};
    recovery_init(&control->recovery);
    migration_init(&control->migration, &control->recovery);
    fleets_init(&control->fleets, &control->migration);
    steering_attach(&control->fleets);
    control_apply(control, config);
    for (; control->running_workers < count; control->running_workers++) {
        struct worker *worker = worker_start(&control->cluster, control->running_workers);
        if (worker == NULL)
            return problem_set(problem, "cannot start a worker thread: %m");
        control->workers[control->running_workers] = worker;
    }
    surveys_open(&control->recovery.surveys, worker_replicator(control->workers[0])->backends);
    migration_start(&control->migration, worker_replicator(control->workers[count - 1]));
    return true;
}

void control_stop(struct control *control)
{
    if (control->loop.base != NULL) {
        migration_stop(&control->migration);
        surveys_close(&control->recovery.surveys);
        while (control->running_workers > 0)
            worker_stop(control->workers[--control->running_workers]);
        fleets_destroy(&control->fleets);
        recovery_destroy(&control->recovery);
        loop_read_inbox(&control->loop);
        loop_destroy(&control->loop);
    }
    free(control->workers);
    discovery_list_free(&control->discoveries);
    cluster_destroy(&control->cluster);
}
