#include "cluster/stop.h"

#include "base/clock.h"
#include "base/log.h"
#include "cluster/monitor.h"
#include "proxy/worker.h"

#define POLL_MS 5
#define LONGEST_DRAIN_MS (10 * SECOND_MS)
#define LONGEST_REPAIR_MS (5 * SECOND_MS)

/* Long enough for a request to time out on its owner and on a stand-in. */
static uint64_t drain_time(const struct config *config)
{
    uint64_t longest = 0;
    for (size_t index = 0; index < config->pool_count; index++)
        longest = pool_patience(&config->pools[index]) > longest
                      ? pool_patience(&config->pools[index])
                      : longest;
    return 3 * longest < LONGEST_DRAIN_MS ? 3 * longest : LONGEST_DRAIN_MS;
}

static bool stage_is_done(const struct stop *stop)
{
    const struct cluster *cluster = stop->door->cluster;
    if (stop->stage == STOP_GRACE)
        return cluster->commons.clients == 0;
    if (stop->stage == STOP_DRAINING)
        return cluster->commons.unfinished_clients == 0 && cluster->commons.claims == 0;
    LIST_EACH (node, &cluster->monitors) {
        if (monitor_has_work_left(CONTAINER_OF(node, struct monitor, node)))
            return false;
    }
    return !migration_hurry(stop->door->cluster);
}

static void on_poll(struct timer *timer)
{
    struct stop *stop = CONTAINER_OF(timer, struct stop, poll);
    struct cluster *cluster = stop->door->cluster;
    uint64_t now = clock_milliseconds();
    timer_start(timer, POLL_MS);
    if (now < stop->deadline && !stage_is_done(stop))
        return;
    if (stop->stage == STOP_GRACE) {
        door_close(stop->door);
        for (size_t index = 0; index < cluster->running_workers; index++)
            worker_drain(cluster->workers[index]);
        stop->deadline = now + drain_time(cluster_config(cluster));
        stop->stage = STOP_DRAINING;
    } else if (stop->stage == STOP_DRAINING) {
        LIST_EACH (node, &cluster->monitors)
            monitor_last_call(CONTAINER_OF(node, struct monitor, node));
        stop->deadline = now + LONGEST_REPAIR_MS;
        stop->stage = STOP_REPAIRING;
    } else {
        loop_stop(&cluster->loop);
    }
}

void stop_begin(struct stop *stop, struct door *door, uint64_t grace)
{
    *stop = (struct stop){door, STOP_GRACE, clock_milliseconds() + grace};
    door->cluster->is_stopping = true;
    timer_init(&stop->poll, &door->cluster->loop, on_poll);
    timer_start(&stop->poll, 0);
}
