#include "cli/visit.h"

#include <signal.h>

#include "base/log.h"
#include "cli/cli.h"
#include "config/load.h"
#include "net/socket.h"

#define POLL_MS 10

static const char *failure_of(const struct visit *visit, const struct fleet *fleet)
{
    return fleet->is_missing                 ? "none of the file's servers has its record"
           : fleet->obstacle.text[0] != '\0' ? "its record cannot be followed"
           : fleet->is_blind                 ? "its record cannot be read from any server"
           : clock_milliseconds() >= visit->deadline
               ? "the servers have not stored the change; they may be full"
               : NULL;
}

bool visit_fails(struct visit *visit, const struct fleet *fleet)
{
    const char *failure = failure_of(visit, fleet);
    if (failure != NULL)
        visit->status = cli_fail("fleet %s: %s", fleet_name(fleet), failure);
    return failure != NULL;
}

static void on_poll(struct timer *timer)
{
    struct visit *visit = CONTAINER_OF(timer, struct visit, poll);
    if (visit->attend(visit, &visit->control.fleets))
        loop_stop(&visit->control.loop);
    else
        timer_start(timer, POLL_MS);
}

static void run(struct visit *visit, struct config *config, const char *name)
{
    struct control *control = &visit->control;
    struct problem problem;
    config->proxy.threads = 1;
    config->proxy.log_level = LOG_ERROR;
    ARRAY_EACH (pool, config->pools, config->pool_count)
        pool->refill = false;
    signal(SIGPIPE, SIG_IGN);
    socket_raise_limit();
    if (!control_start(control, config, &problem)) {
        visit->status = cli_fail("%s", problem.text);
    } else if (list_is_empty(&control->fleets.list)) {
        visit->status = cli_fail("%s: no pool has a fleet", name);
    } else {
        LIST_EACH (node, &control->fleets.list) {
            fleet_at(node)->is_visitor = true;
            fleet_at(node)->only_looks = visit->only_looks;
        }
        visit->deadline = clock_milliseconds() + VISIT_PATIENCE_MS;
        timer_init(&visit->poll, &control->loop, on_poll);
        timer_start(&visit->poll, POLL_MS);
        loop_run(&control->loop);
    }
    control_stop(control);
}

int visit_run(struct visit *visit, const char *path)
{
    path = path != NULL ? path : cli_default_config();
    if (path == NULL && !cli_variables_give_servers())
        return cli_misuse("no configuration: run it as mcring fleet COMMAND -c FILE");
    const char *name = path != NULL ? path : "the environment";
    struct problem problem;
    struct config *config =
        path != NULL ? config_load(path, &(struct config_context){.loads_access = true}, &problem)
                     : serve_config_from_variables(&problem);
    config = cli_discover(config, name, &problem);
    if (config == NULL)
        return cli_fail("%s", problem.text);
    run(visit, config, name);
    return visit->status;
}
