#include "daemon/shutdown.h"

#include <inttypes.h>

#include "base/log.h"

#define POLL_MS 5
#define LONGEST_DRAIN_MS (10 * SECOND_MS)
#define LONGEST_REPAIR_MS (5 * SECOND_MS)
#define LAST_BACKLOG_MS (3 * SECOND_MS)

/* It is long enough for a request to time out on its owner and on a stand-in. */
static uint64_t drain_time(const struct config *config)
{
    uint64_t longest = 0;
    ARRAY_EACH (pool, config->pools, config->pool_count)
        longest = MAX(pool_patience(pool), longest);
    return MIN(3 * longest, LONGEST_DRAIN_MS);
}

/* What is not copied soon is left to another proxy's refill. */
static bool has_backlog(struct shutdown *shutdown, const struct topology *topology)
{
    bool has_any = false, is_late = clock_milliseconds() + LAST_BACKLOG_MS >= shutdown->deadline;
    bool drops = is_late && !shutdown->has_dropped_backlogs;
    shutdown->has_dropped_backlogs = is_late;
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        struct fill *fill = &entry->server->fill;
        if (entry->refill_pool == NULL || entry->server->state != SERVER_UP ||
            !fill_has_backlog(fill))
            continue;
        if (drops)
            fill->must_unmark = true;
        has_any = true;
    }
    return has_any;
}

static bool stage_is_done(struct shutdown *shutdown)
{
    struct control *control = shutdown->acceptor->control;
    if (shutdown->stage == SHUTDOWN_GRACE)
        return control->cluster.clients == 0;
    if (shutdown->stage == SHUTDOWN_DRAINING)
        return control->cluster.unfinished_clients == 0 && control->cluster.key_locks == 0 &&
               mirror_traffic_pending(&control->cluster.mirrors) == 0;
    bool is_refilling = has_backlog(shutdown, control->cluster.topology);
    return !recovery_has_work_left(&control->recovery) && !migration_hurry(&control->migration) &&
           !is_refilling;
}

static void warn_of_lost_copies(struct cluster *cluster)
{
    uint64_t pending = mirror_traffic_pending(&cluster->mirrors);
    if (pending > 0)
        log_warning("stopping while mirrors still lack %" PRIu64
                    " copies; they may keep old values of those keys",
                    pending);
}

static void on_poll(struct timer *timer)
{
    struct shutdown *shutdown = CONTAINER_OF(timer, struct shutdown, poll);
    struct control *control = shutdown->acceptor->control;
    uint64_t now = clock_milliseconds();
    timer_start(timer, POLL_MS);
    if (now < shutdown->deadline && !stage_is_done(shutdown))
        return;
    if (shutdown->stage == SHUTDOWN_GRACE) {
        acceptor_close(shutdown->acceptor);
        for (size_t index = 0; index < control->running_workers; index++)
            worker_post((struct worker_event){control->workers[index], WORKER_DRAIN});
        shutdown->deadline = now + drain_time(cluster_config(&control->cluster));
        shutdown->stage = SHUTDOWN_DRAINING;
    } else if (shutdown->stage == SHUTDOWN_DRAINING) {
        warn_of_lost_copies(&control->cluster);
        recovery_last_chance(&control->recovery);
        shutdown->deadline = now + LONGEST_REPAIR_MS;
        shutdown->stage = SHUTDOWN_REPAIRING;
    } else {
        loop_stop(&control->loop);
    }
}

void shutdown_begin(struct shutdown *shutdown, struct acceptor *acceptor, uint64_t grace)
{
    *shutdown = (struct shutdown){acceptor, SHUTDOWN_GRACE, clock_milliseconds() + grace};
    acceptor->control->cluster.is_stopping = true;
    timer_init(&shutdown->poll, &acceptor->control->loop, on_poll);
    timer_start(&shutdown->poll, 0);
}
