#include "fleet/fleets.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "fleet/contacts.h"
#include "fleet/debts.h"
#include "fleet/rounds.h"
#include "fleet/steps.h"
#include "fleet/sweep.h"
#include "fleet/votes.h"
#include "migration/layouts.h"

/* Workers that wait ask every few milliseconds. */
#define WORKERS_ROUND_MS 2
/* While no server has room for the record, what they wait for will not come soon. */
#define REFUSED_ROUND_MS 100

static struct cluster *cluster_of(const struct fleets *fleets)
{
    return fleets->migration->recovery->cluster;
}

/* What the workers see */

/*
 * While a proxy is blind, requests wait for its servers instead of for `valid_until`. And a worker
 * can be held up through a step that this thread has followed in time. A lapse of one fleet, such
 * as a mirror's, does not make the steps of another late.
 */
static void note_lapse(struct fleets *fleets)
{
    struct cluster *cluster = cluster_of(fleets);
    struct fleet_state *shared = &cluster->fleets;
    uint64_t now = clock_milliseconds(), version = cluster->topology->layouts_version;
    if (fleets->layouts_version != version)
        fleets->layouts_since = now;
    fleets->layouts_version = version;
    if (!list_is_empty(&fleets->list) && now - fleets->layouts_since >= LEASE_MS)
        shared->lapse_version = version;
    LIST_EACH (node, &fleets->list) {
        struct fleet *fleet = fleet_at(node);
        if (now >= fleet->followed_until)
            shared->lapse_version = MAX(shared->lapse_version, fleet->step_version);
        fleet->followed_until = fleet->is_blind ? 0 : fleet->valid_until;
    }
}

static void share_state(struct fleets *fleets)
{
    struct cluster *cluster = cluster_of(fleets);
    struct fleet_state *shared = &cluster->fleets;
    uint64_t until = UINT64_MAX, synced = shared->syncs_wanted;
    uint64_t pending = 0, held_up = 0, owed = 0, quarantined = 0, unusable = 0;
    LIST_EACH (node, &fleets->list) {
        const struct fleet *fleet = fleet_at(node);
        until = MIN(until, fleet->valid_until);
        /* No client's flush_all waits for a mirror. */
        synced = fleet->vote.pool->is_only_mirror ? synced : MIN(synced, fleet->sync_done);
        pending += votes_pending(fleet) != 0;
        held_up += votes_pending(fleet) != 0 && fleet->votes.objector[0] != '\0';
        unusable += fleet->is_blind;
        CONTACTS_EACH (contact, fleet) {
            owed += contact->membership != MEMBER_OF_VOTE && contact->view.facts.is_behind;
            quarantined += contact->view.quarantine != NULL;
        }
    }
    if (cluster->topology != NULL)
        note_lapse(fleets);
    shared->valid_until = until;
    LIST_EACH (node, &fleets->list) {
        CONTACTS_EACH (contact, fleet_at(node))
            outages_set_validity(&contact->server->outages, &contact->view,
                                 fleet_at(node)->valid_until);
    }
    shared->syncs_done = synced;
    shared->changes_pending = pending;
    shared->changes_held_up = held_up;
    shared->servers_owed = owed;
    shared->servers_in_quarantine = quarantined;
    shared->records_unusable = unusable;
}

static void on_validity_changed(struct fleet *fleet)
{
    share_state(fleet->owner);
}

static bool is_refused(const struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet) {
        if (contact->is_anchor && !contact->copy.is_refused)
            return false;
    }
    return fleet->has_served && !fleet->is_blind && !fleet->is_stored;
}

static void receive_wake(void *payload)
{
    struct fleets *fleets = *(struct fleets **)payload;
    cluster_of(fleets)->fleets.is_woken = false;
    LIST_EACH (node, &fleets->list)
        fleet_wake(fleet_at(node),
                   is_refused(fleet_at(node)) ? REFUSED_ROUND_MS : WORKERS_ROUND_MS);
    if (list_is_empty(&fleets->list))
        share_state(fleets);
}

static void wake(void *fleets)
{
    loop_post(((struct fleets *)fleets)->migration->recovery->loop, receive_wake, &fleets,
              sizeof fleets);
}

static enum clearance clearance_of(void *context, struct monitor *monitor)
{
    struct fleets *fleets = context;
    enum clearance worst = CLEARANCE_GRANTED;
    LIST_EACH (node, &fleets->list) {
        struct contact *contact = fleet_contact(fleet_at(node), monitor->server->shared_id);
        enum clearance clearance = contact != NULL ? debts_clearance(contact) : CLEARANCE_GRANTED;
        worst = MAX(worst, clearance);
    }
    return worst;
}

/* Publishing */

/*
 * Returns a new reference to `config` with each fleet's ring at `index`, or else its
 * current one.
 */
static struct config *with_rings(struct fleets *fleets, struct config *config, size_t index)
{
    config_retain(config);
    LIST_EACH (node, &fleets->list) {
        const struct fleet *fleet = fleet_at(node);
        size_t chosen = fleet->rings[index].config != NULL ? index : RING_CURRENT;
        config = ring_substitute(config, fleet->vote.pool->name, fleet->rings[chosen]);
    }
    return config;
}

static bool any_has_ring(struct fleets *fleets, size_t index)
{
    LIST_EACH (node, &fleets->list) {
        if (fleet_at(node)->rings[index].config != NULL)
            return true;
    }
    return false;
}

struct views {
    struct config *items[MOST_FORMER_LAYOUTS + RING_COUNT + 1];
    size_t count;
};

static struct config *keep(struct views *views, struct config *view)
{
    return views->items[views->count++] = view;
}

static void add_facts(struct other_layouts *others, const struct fleet *fleet)
{
    others->holds_mover |= steps_hold_mover(fleet);
    others->are_formers_closed &=
        fleet->is_finishing || fleet->rings[RING_FIRST_FORMER].config == NULL;
    others->generation += fleet->followed;
    ARRAY_EACH (ring, fleet->rings, RING_COUNT) {
        uint64_t id = ring->config != NULL ? ring->pool->ring_id : 0;
        bool is_changing = fleet->rings[RING_ANNOUNCED].config != NULL ||
                           fleet->rings[RING_FIRST_FORMER].config != NULL;
        uint64_t mark = id != 0 && is_changing ? steps_ring_mark(fleet, id) : 0;
        if (mark != 0 && others->new_ring_count < COUNT_OF(others->new_rings))
            others->new_rings[others->new_ring_count++] =
                (struct new_ring){topology_fleet_ring_name(fleet->vote.pool->fleet_id, id), mark,
                                  record_debt(&fleet->record, id).counts[DEBT_OPENED]};
    }
}

/*
 * `own` has the layouts that the proxy would need without fleets. The result borrows from
 * `views`.
 */
static struct other_layouts layouts_with_rings(struct fleets *fleets, struct other_layouts own,
                                               struct config *current, struct views *views)
{
    struct other_layouts others = {.has_two_steps = own.has_two_steps};
    struct config *announced = own.announced.config;
    bool has_own_change = announced != NULL;
    if (announced != NULL)
        others.announced.config = keep(views, with_rings(fleets, announced, RING_CURRENT));
    for (size_t index = RING_FIRST_FORMER; index < RING_COUNT && any_has_ring(fleets, index);
         index++)
        layouts_add_former(
            &others, (struct layout){keep(views, with_rings(fleets, current, index))}, current);
    ARRAY_EACH (former, own.formers, own.former_count) {
        struct config *view = keep(views, with_rings(fleets, former->config, RING_CURRENT));
        layouts_add_former(&others, (struct layout){view, former->absent}, current);
        has_own_change |= former->absent != NO_STAND_IN ||
                          config_fingerprint(view) != config_fingerprint(current);
    }
    if (any_has_ring(fleets, RING_ANNOUNCED))
        others.announced.config = keep(
            views, with_rings(fleets, announced != NULL ? announced : current, RING_ANNOUNCED));
    others.are_formers_closed =
        any_has_ring(fleets, RING_FIRST_FORMER) && others.announced.config == NULL;
    LIST_EACH (node, &fleets->list)
        add_facts(&others, fleet_at(node));
    /* A pool without a fleet, such as a trial mirror, matters only while it may be changing. */
    ARRAY_EACH (pool, current->pools, current->pool_count)
        others.generation *= pool->fleet != NULL || !has_own_change;
    return others;
}

static void publish(struct fleets *fleets, bool keeps_formers)
{
    const struct topology *old = cluster_of(fleets)->topology;
    struct views views = {0};
    struct config *current = keep(&views, with_rings(fleets, fleets->config, RING_CURRENT));
    struct other_layouts own = layouts_for_config(old, current);
    own.former_count *= keeps_formers;
    struct other_layouts others = layouts_with_rings(fleets, own, current, &views);
    LIST_EACH (node, &fleets->list) {
        struct fleet *fleet = fleet_at(node);
        contacts_update(fleet, current);
        debts_enforce(fleet);
        /* No key was placed by the ring that a proxy has before it has found its fleet. */
        old = fleet->has_served ? old : NULL;
    }
    migration_publish(fleets->migration, old, current, others);
    ARRAY_EACH (view, views.items, views.count)
        config_free(*view);
}

static void on_rings_changed(struct fleet *fleet)
{
    publish(fleet->owner, true);
    fleet->step_version = cluster_of(fleet->owner)->topology->layouts_version;
    /* The rings of another record have not been announced here. */
    if (fleet->has_new_origin)
        cluster_of(fleet->owner)->fleets.lapse_version = fleet->step_version;
}

static void note_drained(struct fleet *fleet, const struct mover *mover)
{
    struct numbers *ids = &fleet->undrained;
    fleet->is_drained = fleet->rings[RING_FIRST_FORMER].config != NULL;
    fleet->drained_at = clock_milliseconds();
    numbers_free(ids);
    numbers_free(&fleet->unreached);
    ARRAY_EACH (source, mover->sources, mover->source_count) {
        if (source->is_out_of_reach)
            numbers_add(&fleet->unreached, source->entry->server->shared_id);
        if (source->state == SOURCE_GIVEN_UP)
            numbers_add(ids, source->entry->server->shared_id);
    }
    numbers_sort(*ids);
    numbers_sort(fleet->unreached);
    fleet_wake(fleet, 0);
}

static void on_drained(void *context, const struct mover *mover)
{
    struct fleets *fleets = context;
    LIST_EACH (node, &fleets->list)
        note_drained(fleet_at(node), mover);
    publish(fleets, false);
}

/* Joining and leaving */

static void set_ring(struct ring *ring, struct config *config, const struct pool_config *pool)
{
    config_retain(config);
    config_free(ring->config);
    *ring = (struct ring){config, pool};
}

static void join(struct fleets *fleets, const struct pool_config *pool)
{
    struct fleet *fleet = memory_zeroed(1, sizeof *fleet);
    struct recovery *recovery = fleets->migration->recovery;
    *fleet = (struct fleet){
        {0},    recovery,          fleets->migration, on_rings_changed, on_validity_changed,
        fleets, fleets->proxy_name};
    list_append(&fleets->list, &fleet->node);
    list_init(&fleet->sweeps);
    timer_init(&fleet->enforcement, recovery->loop, debts_on_timer);
    set_ring(&fleet->vote, fleets->config, pool);
    /*
     * If a reload turns the fleet on, the keys are where the ring that was in force has put
     * them.
     */
    const struct topology *old = recovery->cluster->topology;
    const struct pool_config *before =
        old != NULL ? config_find_pool(old->current.config, pool->name) : NULL;
    if (before != NULL && before->ring_id != 0)
        set_ring(&fleet->rings[RING_CURRENT], old->current.config, before);
    else
        set_ring(&fleet->rings[RING_CURRENT], fleets->config, pool);
    fleets->joined(fleet);
    rounds_start(fleet);
}

static void leave(struct fleet *fleet)
{
    list_remove(&fleet->node);
    contacts_free(fleet);
    ((struct fleets *)fleet->owner)->left(fleet);
    sweeps_free(fleet);
    rounds_stop(fleet);
    timer_stop(&fleet->enforcement);
    config_free(fleet->vote.config);
    ARRAY_EACH (ring, fleet->rings, RING_COUNT)
        config_free(ring->config);
    record_free(&fleet->record);
    free((char *)fleet->text.data);
    numbers_free(&fleet->undrained);
    numbers_free(&fleet->unreached);
    free(fleet);
}

static void change_vote(struct fleet *fleet, struct config *config, const struct pool_config *pool)
{
    set_ring(&fleet->vote, config, pool);
    if (fleet->record.origin == 0) {
        set_ring(&fleet->rings[RING_CURRENT], config, pool);
        fleet->is_blind = false;
    }
    /* It may have the secret now that a ring was made with. */
    fleet->obstacle_revision = 0;
    fleet_wake(fleet, 0);
}

static bool has_joined(struct fleets *fleets, const struct pool_config *pool)
{
    LIST_EACH (node, &fleets->list) {
        if (fleet_at(node)->vote.pool == pool)
            return true;
    }
    return false;
}

static void name_proxy(struct fleets *fleets)
{
    char host[65] = "";
    gethostname(host, sizeof host - 1);
    snprintf(fleets->host, sizeof fleets->host, "%.100s", log_escape(slice_of(host)).text);
    snprintf(fleets->proxy_name, sizeof fleets->proxy_name, "%.100s (pid %d)", fleets->host,
             (int)getpid());
}

void fleets_apply(struct fleets *fleets, struct config *config)
{
    struct migration *migration = fleets->migration;
    config_retain(config);
    config_free(fleets->config);
    fleets->config = config;
    LIST_EACH (node, &fleets->list) {
        struct fleet *fleet = fleet_at(node);
        const struct pool_config *pool = config_find_pool(config, fleet->vote.pool->name);
        if (pool != NULL && pool->fleet_id == fleet->vote.pool->fleet_id)
            change_vote(fleet, config, pool);
        else
            leave(fleet);
    }
    ARRAY_EACH (pool, config->pools, config->pool_count) {
        if (pool->fleet != NULL && !has_joined(fleets, pool))
            join(fleets, pool);
    }
    bool has_any = !list_is_empty(&fleets->list);
    migration->drained = has_any ? on_drained : NULL;
    migration->recovery->clearance = has_any ? clearance_of : NULL;
    if (has_any)
        publish(fleets, true);
    else
        migration_apply(migration, config);
    share_state(fleets);
}

void fleets_init(struct fleets *fleets, struct migration *migration)
{
    *fleets = (struct fleets){migration};
    list_init(&fleets->list);
    name_proxy(fleets);
    migration->context = migration->recovery->fleets = cluster_of(fleets)->fleets.context = fleets;
    cluster_of(fleets)->fleets.wake = wake;
}

void fleets_destroy(struct fleets *fleets)
{
    fleets->migration->recovery->clearance = NULL;
    LIST_EACH (node, &fleets->list)
        leave(fleet_at(node));
    config_free(fleets->config);
}
