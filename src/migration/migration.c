#include "migration/migration.h"

#include "backend/own_commands.h"
#include "base/log.h"
#include "migration/layouts.h"
#include "migration/ring_change.h"
#include "protocol/fleet_items.h"
#include "recovery/hint_repair.h"
#include "recovery/round.h"

#define ANNOUNCEMENT_SECONDS 6
#define MARK_DELETION_POLL_MS 10
#define MARK_DELETION_MS (2 * SECOND_MS)
#define UNTHROTTLED 1000000000

static void follow_topology(struct migration *migration);

static struct topology *topology_of(const struct migration *migration)
{
    return migration->recovery->cluster->topology;
}

/* Publishing */

static bool may_gain_keys(const struct topology *old, const struct config *config,
                          const struct other_layouts *others, const struct address *server)
{
    const struct config *before = old != NULL ? old->current.config : config;
    const struct config *announced = others->announced.config;
    return ring_change_may_give_keys(before, config, server) ||
           (config->step == STEP_SWITCHED &&
            ring_change_may_give_keys(config->other_step, config, server)) ||
           (announced != NULL && ring_change_may_give_keys(config, announced, server));
}

/* A server with a leftover mark must not become the owner of those leftovers. */
static void guard_leftovers(struct migration *migration, const struct topology *old,
                            const struct config *config, const struct other_layouts *others)
{
    const struct config *final =
        others->announced.config != NULL ? others->announced.config : config;
    LIST_EACH (node, &migration->recovery->monitors) {
        struct monitor *monitor = monitor_at(node);
        const struct server *server = monitor->server;
        if ((!server_is_known(server) || server_may_have_leftovers(server)) &&
            may_gain_keys(old, config, others, &server->address))
            monitor_flush_if_marked(monitor, config_fingerprint(final));
    }
}

/* The deletion of a returning ring's usual mark may be still to come, or under way. */
static void avoid_spent_marks(struct migration *migration, struct other_layouts *others)
{
    const struct cluster *cluster = migration->recovery->cluster;
    if (migration->finished == NULL && !timer_is_running(&migration->mark_deletion))
        numbers_free(&migration->spent_marks);
    ARRAY_EACH (ring, others->new_rings, others->new_ring_count) {
        if (ring->since == cluster->topology->version &&
            numbers_have(migration->spent_marks, ring->mark))
            ring->mark = hash_mix(ring->mark + cluster->seed + ring->since);
    }
}

void migration_publish(struct migration *migration, const struct topology *old,
                       struct config *config, struct other_layouts others)
{
    layouts_note_new_rings(&others, old, config);
    avoid_spent_marks(migration, &others);
    recovery_enlist(migration->recovery, config, &others);
    guard_leftovers(migration, old, config, &others);
    recovery_publish(migration->recovery, config, &others);
    if (migration->replicator != NULL)
        follow_topology(migration);
}

static void publish(struct migration *migration, struct config *config, struct other_layouts others)
{
    migration_publish(migration, topology_of(migration), config, others);
}

void migration_apply(struct migration *migration, struct config *config)
{
    publish(migration, config, layouts_for_config(topology_of(migration), config));
}

bool migration_hand_back(void *context, const struct server *server)
{
    struct migration *migration = context;
    struct other_layouts others;
    if (!layouts_for_hand_back(topology_of(migration), server, &others))
        return false;
    /* A mover that is already handing back to this server may have passed these copies by. */
    migration->change = 0;
    publish(migration, topology_of(migration)->current.config, others);
    return true;
}

/* Ending */

/* Returns SOURCE_WAITING unless the mover has `server` as a source that was removed. */
static enum source_state state_of_removed(const struct mover *mover, const struct server *server)
{
    for (size_t index = 0; mover != NULL && index < mover->source_count; index++) {
        const struct topology_server *entry = mover->sources[index].entry;
        if (entry->server == server && !entry->is_current)
            return mover->sources[index].state;
    }
    return SOURCE_WAITING;
}

bool migration_has_drained(const struct migration *migration, const struct server *server)
{
    const struct mover *mover = migration->mover;
    return mover != NULL && !mover->transfer.cancelled &&
           state_of_removed(mover, server) == SOURCE_DONE;
}

/* Until now, this proxy may have written to the items that are left on a server that stays. */
static void seal_leftovers(struct migration *migration, const struct mover *mover)
{
    for (size_t index = 0; mover != NULL && index < mover->source_count; index++) {
        const struct topology_server *entry = mover->sources[index].entry;
        bool is_given_up = mover->sources[index].state == SOURCE_GIVEN_UP;
        /* A fleet has it flushed once, through its record. */
        if (entry->is_current && is_given_up && entry->pool->fleet == NULL)
            monitor_purge(monitor_find(migration->recovery, entry->server->id),
                          "keys that a migration has left on it cannot be marked as outdated");
        else if (entry->is_current && !is_given_up)
            monitor_renew_mark(monitor_find(migration->recovery, entry->server->id));
    }
}

static void send_ring_marks(struct migration *migration, const struct topology *topology,
                            const struct layout *layout, enum verb verb)
{
    const struct config *config = layout->config;
    for (size_t index = 0; index < config->pool_count; index++) {
        const struct pool_config *pool = &config->pools[index];
        const struct pool_config *now = config_find_pool(topology->current.config, pool->name);
        if (pool->fleet != NULL || (now != NULL && now->fingerprint == pool->fingerprint))
            continue;
        ARRAY_EACH (member, layout->members[index], pool->servers.count) {
            struct monitor *monitor =
                monitor_find(migration->recovery, topology->servers[*member].server->id);
            if (monitor != NULL)
                round_send_if_serving(monitor,
                                      own_classic(&migration->recovery->loop->blocks, verb,
                                                  MARK_KEY(topology_ring_name(pool)),
                                                  verb == VERB_ADD ? MARK_SECONDS : 0, 0),
                                      round_on_done);
        }
    }
}

static void end_hand_backs(struct migration *migration, const struct topology *old)
{
    ARRAY_EACH (former, old->others.formers, old->others.former_count) {
        struct monitor *absent = monitor_find(migration->recovery, former->absent);
        if (absent != NULL)
            hint_repair_end_hand_back(absent);
    }
}

/* If a former ring comes into play again, or an outage recurs, that needs a new mark. */
static void delete_marks(struct migration *migration)
{
    struct topology *old = migration->finished;
    if (old == NULL)
        return;
    migration->finished = NULL;
    timer_start(&migration->mark_deletion, MARK_DELETION_MS);
    ARRAY_EACH (former, old->others.formers, old->others.former_count)
        send_ring_marks(migration, old, former, VERB_DELETE);
    /* A write that was under way may have added those marks again. */
    end_hand_backs(migration, old);
    topology_release(old);
}

/* A write that still goes by a mark would add it anew, and then delete its own item as too old. */
static void on_mark_deletion(struct timer *timer)
{
    struct migration *migration = CONTAINER_OF(timer, struct migration, mark_deletion);
    if (migration->finished == NULL ||
        cluster_is_settled(migration->recovery->cluster, migration->finished->version + 1))
        delete_marks(migration);
    else
        timer_start(timer, MARK_DELETION_POLL_MS);
}

static void note_spent_mark(struct migration *migration, uint64_t mark)
{
    if (!numbers_have(migration->spent_marks, mark))
        numbers_add(&migration->spent_marks, mark);
    numbers_sort(migration->spent_marks);
}

static void end_formers(struct migration *migration, struct topology *old)
{
    ARRAY_EACH (former, old->others.formers, old->others.former_count) {
        ARRAY_EACH (pool, former->config->pools, former->config->pool_count)
            note_spent_mark(migration, topology_ring_name(pool));
    }
    end_hand_backs(migration, old);
    delete_marks(migration);
    migration->finished = topology_retain(old);
    on_mark_deletion(&migration->mark_deletion);
}

/* After a rollback the fill marks still name this ring, though the change has deleted copies. */
static void refill_after_rollback(const struct topology *topology)
{
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        const struct pool_config *pool = entry->refill_pool;
        if (pool != NULL && !topology->others.has_two_steps &&
            topology_new_ring(topology, pool).mark == 0 && ring_change_affects(topology, pool))
            entry->server->fill.must_unmark = true;
    }
}

/* `mover` is the one that has finished, or NULL if time is up. */
static void finish(struct migration *migration, const struct mover *mover)
{
    struct topology *old = topology_retain(topology_of(migration));
    const char *note =
        "; keys that were not used stay behind, and removed servers are safe to switch off";
    seal_leftovers(migration, mover);
    refill_after_rollback(old);
    if (migration->drained != NULL)
        migration->drained(migration->context, mover);
    else
        publish(migration, old->current.config, layouts_without_formers(old));
    end_formers(migration, old);
    if (migration->change == 0)
        log_info("migration finished after %.1f s%s",
                 (double)(clock_milliseconds() - migration->started) / 1000,
                 mover != NULL ? "" : note);
    ARRAY_EACH (entry, old->servers, old->server_count) {
        struct server *server = entry->server;
        const struct monitor *monitor = monitor_find(migration->recovery, server->id);
        bool was_mirror = entry->pool->is_only_mirror &&
                          config_find_pool(old->current.config, entry->pool->name) == NULL;
        if (monitor != NULL && monitor->phase == PHASE_RETIRED && !was_mirror &&
            state_of_removed(mover, server) != SOURCE_DONE)
            hints_add_purge(&server->hints, "it was removed without being drained");
    }
    topology_release(old);
}

static void on_window_over(struct timer *timer)
{
    finish(CONTAINER_OF(timer, struct migration, window), NULL);
}

static void receive_end(void *payload)
{
    struct migration *migration = *(struct migration **)payload;
    struct mover *mover = migration->mover;
    if (mover == NULL)
        return;
    mover_join(mover);
    migration->mover = NULL;
    if (mover->transfer.cancelled)
        follow_topology(migration);
    else
        finish(migration, mover);
    mover_free(mover);
}

static void on_mover_ended(void *migration)
{
    loop_post(((struct migration *)migration)->recovery->loop, receive_end, &migration,
              sizeof migration);
}

/* Running */

uint64_t migration_keys_moved(const struct migration *migration)
{
    const struct cluster *cluster = migration->recovery->cluster;
    return cluster_total(cluster, COUNTER_MOVED_ON_DEMAND) +
           cluster_total(cluster, COUNTER_MOVED_IN_BACKGROUND) - migration->moved_before;
}

/* Holding every lease keeps other proxies from finishing while this one still uses the old ring. */
static void announce(struct timer *timer)
{
    struct migration *migration = CONTAINER_OF(timer, struct migration, announcement);
    struct blocks *blocks = &migration->recovery->loop->blocks;
    const struct topology *topology = topology_of(migration);
    timer_start(timer, ANNOUNCEMENT_MS);
    LIST_EACH (node, &migration->recovery->monitors)
        round_send_if_serving(
            monitor_at(node),
            own_classic(blocks, VERB_SET, SLICE(LEASE_KEY), ANNOUNCEMENT_SECONDS, 0),
            round_on_done);
    send_ring_marks(migration, topology, &topology->others.announced, VERB_ADD);
}

static void follow_announcement(struct migration *migration)
{
    const struct other_layouts *others = &topology_of(migration)->others;
    struct timer *timer = &migration->announcement;
    if (others->announced.config == NULL || !others->has_two_steps) {
        timer_stop(timer);
    } else if (!timer_is_running(timer)) {
        log_info("a ring change is announced: writes now also invalidate each key's future owner");
        announce(timer);
    }
}

static void start_mover(struct migration *migration)
{
    migration->mover =
        mover_start(migration->recovery->cluster, migration->replicator, on_mover_ended, migration);
    if (migration->mover == NULL)
        log_error("migration: cannot start a thread (%m), so keys move only when used until the "
                  "next reload");
}

static void follow_topology(struct migration *migration)
{
    const struct topology *topology = topology_of(migration);
    const struct proxy_config *settings = &topology->current.config->proxy;
    uint64_t change = topology->others.former_count > 0 ? ring_change_fingerprint(topology) : 0;
    bool is_new = change != migration->change;
    bool has_window = change != 0 && settings->migration != MIGRATION_MOVE;
    bool moves = change != 0 && !has_window && !topology->others.holds_mover;
    migration->change = change;
    migration->ended = is_new && change == 0 ? clock_milliseconds() : migration->ended;

    if (is_new && change != 0) {
        migration->started = clock_milliseconds();
        migration->moved_before += migration_keys_moved(migration);
        log_info(
            "migration started: keys whose owner changed are read through to the previous one");
    }
    if (!has_window)
        timer_stop(&migration->window);
    else if (is_new || !timer_is_running(&migration->window))
        timer_start(&migration->window, settings->migration_window);

    if (migration->mover == NULL && moves)
        start_mover(migration);
    else if (migration->mover != NULL && (is_new || !moves))
        migration->mover->transfer.cancelled = true;
    else if (migration->mover != NULL)
        migration->mover->transfer.rate = settings->migration_rate;
    follow_announcement(migration);
    refiller_follow(&migration->refiller);
}

bool migration_hurry(struct migration *migration)
{
    /* The rest of a fleet will go on with the work. */
    struct mover *mover = migration->drained == NULL ? migration->mover : NULL;
    if (mover != NULL)
        mover->transfer.rate = UNTHROTTLED;
    return mover != NULL;
}

void migration_init(struct migration *migration, struct recovery *recovery)
{
    *migration = (struct migration){recovery};
    refiller_init(&migration->refiller, recovery->loop, recovery->cluster);
    timer_init(&migration->window, recovery->loop, on_window_over);
    timer_init(&migration->announcement, recovery->loop, announce);
    timer_init(&migration->mark_deletion, recovery->loop, on_mark_deletion);
}

void migration_start(struct migration *migration, struct replicator *replicator)
{
    migration->replicator = migration->refiller.replicator = replicator;
    follow_topology(migration);
}

void migration_stop(struct migration *migration)
{
    timer_stop(&migration->window);
    timer_stop(&migration->announcement);
    delete_marks(migration);
    timer_stop(&migration->mark_deletion);
    numbers_free(&migration->spent_marks);
    refiller_stop(&migration->refiller);
    if (migration->mover != NULL) {
        migration->mover->transfer.cancelled = true;
        mover_join(migration->mover);
        mover_free(migration->mover);
        migration->mover = NULL;
    }
    if (migration->change != 0 && migration->drained == NULL)
        log_warning("stopping in the middle of a migration; unless another proxy finishes it, "
                    "start again with the added servers marked state=joined and the removed ones "
                    "state=left, or flush the pool");
}
