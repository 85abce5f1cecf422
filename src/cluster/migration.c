#include "cluster/migration.h"

#include "base/log.h"
#include "cluster/change.h"
#include "cluster/lease.h"
#include "cluster/monitor.h"
#include "protocol/item.h"

#define ANNOUNCEMENT_SECONDS 6
/* A hand-back can be done without, so it must not crowd out the layouts of ring changes. */
#define MOST_LAYOUTS_FOR_HAND_BACK 8
#define UNTHROTTLED 1000000000

static struct topology *topology_of(const struct cluster *cluster)
{
    return cluster->commons.topology;
}

/* Choosing layouts */

static bool is_same_layout(const struct layout *layout, const struct config *config,
                           uint32_t absent)
{
    return layout->config != NULL && layout->absent == absent &&
           config_fingerprint(layout->config) == config_fingerprint(config);
}

/* Call with the newest first. */
static void add_former(struct other_layouts *others, struct layout former, struct config *current)
{
    if (former.config == NULL || is_same_layout(&former, current, NO_STAND_IN) ||
        is_same_layout(&others->announced, former.config, former.absent))
        return;
    for (size_t index = 0; index < others->former_count; index++) {
        if (is_same_layout(&others->formers[index], former.config, former.absent))
            return;
    }
    if (others->former_count < MOST_FORMER_LAYOUTS)
        others->formers[others->former_count++] = (struct layout){former.config, former.absent};
    else
        log_limited(LOG_WARNING,
                    "migration: over %d ring changes are unfinished, so the oldest is forgotten; "
                    "items that it left behind may be served in a failover",
                    MOST_FORMER_LAYOUTS);
}

static void add_formers_in_force(struct other_layouts *others, const struct topology *old,
                                 struct config *current)
{
    for (size_t index = 0; topology_layout(old, index) != NULL; index++)
        add_former(others, *topology_layout(old, index), current);
}

struct other_layouts migration_layouts_for(const struct cluster *cluster, struct config *config)
{
    const struct topology *old = topology_of(cluster);
    struct other_layouts others = {0};
    others.is_marked =
        config->step != STEP_NONE || (old != NULL && old->is_changing && old->others.is_marked);
    if (config->step == STEP_ANNOUNCED)
        others.announced.config = config->other_side;
    if (config->proxy.migration == MIGRATION_OFF)
        return others;
    if (old != NULL)
        add_formers_in_force(&others, old, config);
    /* Once this proxy has seen the marked change through, a reload does not start it again. */
    if (config->step == STEP_SWITCHED &&
        (old == NULL || !is_same_layout(&old->current, config, NO_STAND_IN)))
        add_former(&others, (struct layout){config->other_side}, config);
    return others;
}

static struct other_layouts without_formers(const struct topology *topology)
{
    struct other_layouts others = topology->others;
    others.former_count = 0;
    others.is_marked &= topology->is_changing;
    return others;
}

/* A hand-back ends only when every stand-in has been listed. */
static bool can_list_all(const struct topology *topology)
{
    for (size_t index = 0; index < topology->server_count; index++) {
        const struct server *server = topology->servers[index].server;
        if (server_may_have_leftovers(server))
            return false;
    }
    return true;
}

bool migration_hand_back(struct cluster *cluster, const struct server *server)
{
    struct topology *old = topology_of(cluster);
    struct config *config = old->current.config;
    if (config->proxy.migration != MIGRATION_MOVE || !can_list_all(old) ||
        old->others.former_count >= MOST_LAYOUTS_FOR_HAND_BACK)
        return false;
    struct other_layouts others = without_formers(old);
    add_former(&others, (struct layout){config, server->id}, config);
    add_formers_in_force(&others, old, config);
    /* A mover that is already handing back to it may have passed these copies by. */
    cluster->migration.change = 0;
    cluster_publish(cluster, config, &others);
    return true;
}

bool migration_hands_back(const struct cluster *cluster, const struct server *server)
{
    const struct other_layouts *others = &topology_of(cluster)->others;
    for (size_t index = 0; index < others->former_count; index++) {
        if (others->formers[index].absent == server->id)
            return true;
    }
    return false;
}

static bool may_gain_keys(const struct topology *old, const struct config *config,
                          const struct other_layouts *others, const struct address *server)
{
    const struct config *before = old != NULL ? old->current.config : config;
    const struct config *announced = others->announced.config;
    return change_may_give_keys(before, config, server) ||
           (config->step == STEP_SWITCHED &&
            change_may_give_keys(config->other_side, config, server)) ||
           (announced != NULL && change_may_give_keys(config, announced, server));
}

void migration_guard_leftovers(struct cluster *cluster, const struct config *config,
                               const struct other_layouts *others)
{
    const struct config *final =
        others->announced.config != NULL ? others->announced.config : config;
    LIST_EACH (node, &cluster->monitors) {
        struct monitor *monitor = CONTAINER_OF(node, struct monitor, node);
        const struct server *server = monitor->server;
        if ((!server_is_known(server) || server_may_have_leftovers(server)) &&
            may_gain_keys(topology_of(cluster), config, others, &server->address))
            monitor_flush_if_marked(monitor, config_fingerprint(final));
    }
}

/* Ending */

/* SOURCE_WAITING unless the mover has `server` as a source that was removed. */
static enum source_state state_of_removed(const struct mover *mover, const struct server *server)
{
    for (size_t index = 0; mover != NULL && index < mover->source_count; index++) {
        const struct topology_server *entry =
            &mover->topology->servers[mover->sources[index].server];
        if (entry->server == server && !entry->is_current)
            return mover->sources[index].state;
    }
    return SOURCE_WAITING;
}

bool migration_has_let_go_of(const struct cluster *cluster, const struct server *server)
{
    const struct mover *mover = cluster->migration.mover;
    return mover != NULL && !mover->transfer.cancelled &&
           state_of_removed(mover, server) == SOURCE_DONE;
}

/* Until now, this proxy may have written to the items that are left on a server that stays. */
static void seal_leftovers(struct cluster *cluster, const struct mover *mover)
{
    for (size_t index = 0; mover != NULL && index < mover->source_count; index++) {
        const struct topology_server *entry =
            &mover->topology->servers[mover->sources[index].server];
        if (entry->is_current && mover->sources[index].state == SOURCE_GIVEN_UP)
            monitor_flush(cluster_find(cluster, entry->server->id));
        else if (entry->is_current)
            monitor_renew_mark(cluster_find(cluster, entry->server->id));
    }
}

/* `mover` is the one that has finished, or NULL if time is up. */
static void finish(struct cluster *cluster, const struct mover *mover)
{
    struct topology *old = topology_retain(topology_of(cluster));
    log_info(
        "migration finished after %.1f s%s",
        (double)(clock_milliseconds() - cluster->migration.started) / 1000,
        mover != NULL
            ? ""
            : "; keys that were not used stay behind, and removed servers are safe to switch off");
    seal_leftovers(cluster, mover);
    struct other_layouts others = without_formers(old);
    cluster_publish(cluster, old->current.config, &others);
    for (size_t index = 0; index < old->server_count; index++) {
        struct server *server = old->servers[index].server;
        const struct monitor *monitor = cluster_find(cluster, server->id);
        if (monitor != NULL && monitor->phase == PHASE_RETIRED &&
            state_of_removed(mover, server) != SOURCE_DONE)
            hints_add_flush(&server->hints, 0);
    }
    topology_release(old);
}

static void on_window_over(struct timer *timer)
{
    finish(CONTAINER_OF(timer, struct cluster, migration.window), NULL);
}

static void receive_end(void *letter)
{
    struct cluster *cluster = *(struct cluster **)letter;
    struct mover *mover = cluster->migration.mover;
    if (mover == NULL)
        return;
    mover_join(mover);
    cluster->migration.mover = NULL;
    if (mover->transfer.cancelled)
        migration_follow(cluster);
    else
        finish(cluster, mover);
    mover_free(mover);
}

static void on_mover_ended(void *cluster)
{
    loop_post(&((struct cluster *)cluster)->loop, receive_end, &cluster, sizeof cluster);
}

/* Running */

/* Holding every lease keeps other proxies from finishing while this one still uses the old ring. */
static void announce(struct timer *timer)
{
    struct cluster *cluster = CONTAINER_OF(timer, struct cluster, migration.announcement);
    struct command hold = {.verb = VERB_SET,
                           .key = SLICE(LEASE_KEY),
                           .exptime = ANNOUNCEMENT_SECONDS,
                           .has_value = true};
    timer_start(timer, ANNOUNCEMENT_MS);
    LIST_EACH (node, &cluster->monitors)
        monitor_ask(CONTAINER_OF(node, struct monitor, node), &hold);
}

static void follow_announcement(struct cluster *cluster)
{
    const struct other_layouts *others = &topology_of(cluster)->others;
    struct timer *timer = &cluster->migration.announcement;
    if (others->announced.config == NULL) {
        timer_stop(timer);
    } else if (!timer_is_running(timer)) {
        log_info("a ring change is announced: writes now also invalidate each key's future owner");
        announce(timer);
    }
}

static void start_mover(struct cluster *cluster)
{
    cluster->migration.mover = mover_start(
        &cluster->commons, cluster->workers[cluster->running_workers - 1], on_mover_ended, cluster);
    if (cluster->migration.mover == NULL)
        log_error("migration: cannot start a thread (%m), so keys move only when used until the "
                  "next reload");
}

void migration_follow(struct cluster *cluster)
{
    struct migration *migration = &cluster->migration;
    const struct topology *topology = topology_of(cluster);
    const struct proxy_config *settings = &topology->current.config->proxy;
    uint64_t change = topology->others.former_count > 0 ? change_fingerprint(topology) : 0;
    bool is_new = change != migration->change;
    bool moves = change != 0 && settings->migration == MIGRATION_MOVE;
    migration->change = change;

    if (is_new && change != 0) {
        migration->started = clock_milliseconds();
        log_info(
            "migration started: keys whose owner changed are read through to the previous one");
    }
    if (change == 0 || moves)
        timer_stop(&migration->window);
    else if (is_new || !timer_is_running(&migration->window))
        timer_start(&migration->window, settings->migration_window);

    if (migration->mover == NULL && moves)
        start_mover(cluster);
    else if (migration->mover != NULL && (is_new || !moves))
        migration->mover->transfer.cancelled = true;
    else if (migration->mover != NULL)
        migration->mover->transfer.rate = settings->migration_rate;
    follow_announcement(cluster);
}

bool migration_hurry(struct cluster *cluster)
{
    struct mover *mover = cluster->migration.mover;
    if (mover != NULL)
        mover->transfer.rate = UNTHROTTLED;
    return mover != NULL;
}

void migration_init(struct cluster *cluster)
{
    timer_init(&cluster->migration.window, &cluster->loop, on_window_over);
    timer_init(&cluster->migration.announcement, &cluster->loop, announce);
}

void migration_stop(struct cluster *cluster)
{
    struct migration *migration = &cluster->migration;
    timer_stop(&migration->window);
    timer_stop(&migration->announcement);
    if (migration->mover != NULL) {
        migration->mover->transfer.cancelled = true;
        mover_join(migration->mover);
        mover_free(migration->mover);
        migration->mover = NULL;
    }
    if (migration->change != 0)
        log_warning("stopping in the middle of a migration; unless another proxy finishes it, "
                    "start again with the added servers marked state=joined and the removed ones "
                    "state=left, or flush the pool");
}
