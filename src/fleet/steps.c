#include "fleet/steps.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/log.h"
#include "fleet/doubts.h"
#include "fleet/votes.h"
#include "migration/migration.h"
#include "migration/ring_change.h"
#include "replication/key_lock.h"

/* In this time a running proxy restores a record that was flushed, and a rival founder is seen. */
#define FOUNDING_MS 300
#define LONGEST_FOUNDING_MS (5 * SECOND_MS)
#define LONGEST_WAIT_FOR_DOUBTS_SECONDS 600
#define SHORTEST_WRITE_MS 500
#define LONGEST_WRITE_MS (2 * SECOND_MS)

static bool has_ring(const struct fleet *fleet, size_t index)
{
    return fleet->rings[index].config != NULL;
}

bool steps_hold_mover(const struct fleet *fleet)
{
    return has_ring(fleet, RING_ANNOUNCED) || fleet->is_visitor ||
           (has_ring(fleet, RING_FIRST_FORMER) && (!fleet->is_settled || fleet->is_drained));
}

const char *steps_name(const struct fleet *fleet)
{
    return !fleet->has_served                    ? "joining"
           : has_ring(fleet, RING_ANNOUNCED)     ? "announced"
           : !has_ring(fleet, RING_FIRST_FORMER) ? "steady"
           : fleet->is_settled                   ? "moving"
                                                 : "switched";
}

/* Following */

static uint64_t id_of(struct ring ring)
{
    return ring.config != NULL ? ring.pool->ring_id : 0;
}

static bool find_or_build(struct fleet *fleet, const struct ring_text *wanted, struct ring *ring,
                          struct problem *problem)
{
    *ring = id_of(fleet->vote) == wanted->id ? fleet->vote : (struct ring){0};
    ARRAY_EACH (known, fleet->rings, RING_COUNT) {
        if (ring->config == NULL && id_of(*known) == wanted->id)
            *ring = *known;
    }
    if (ring->config != NULL)
        return config_retain(ring->config) != NULL;
    if (!ring_build(ring, slice_of(wanted->text), fleet->vote, problem))
        return problem_prefix(problem, "ring %" PRIu64 " is invalid", wanted->id);
    return id_of(*ring) == wanted->id ||
           problem_set(problem,
                       "ring %" PRIu64 " places keys differently here, as it does if it "
                       "was made with another hash_secret_file",
                       wanted->id);
}

static bool is_following(const struct fleet *fleet)
{
    bool is_same = fleet->followed == fleet->record.generation;
    for (size_t index = 0; index < RING_COUNT; index++)
        is_same &= id_of(fleet->rings[index]) == fleet->record.rings[index].id;
    return is_same;
}

static void log_step(const struct fleet *fleet, const struct ring *old)
{
    size_t index = has_ring(fleet, RING_ANNOUNCED) ? RING_ANNOUNCED : RING_CURRENT;
    const struct pool_config *pool = fleet->rings[index].pool;
    if (fleet->followed > 0 && (!fleet->has_served || id_of(old[index]) != pool->ring_id))
        log_info("fleet %s: ring %" PRIu32 " is %s, with %zu servers", fleet_name(fleet),
                 pool->ring_id, index == RING_CURRENT ? "in force" : "announced",
                 pool->servers.count);
    if (old[RING_FIRST_FORMER].config != NULL && !has_ring(fleet, RING_FIRST_FORMER))
        log_info("fleet %s: migration finished, and removed servers are safe to switch off",
                 fleet_name(fleet));
}

bool steps_follow(struct fleet *fleet)
{
    const struct record *record = &fleet->record;
    bool is_hopeless =
        fleet->obstacle.text[0] != '\0' && fleet->obstacle_revision == fleet->revision;
    if (record->origin == 0 || is_hopeless)
        return false;
    bool had_obstacle = fleet->obstacle.text[0] != '\0', is_built = true;
    fleet->obstacle.text[0] = '\0';
    if (is_following(fleet))
        return false;
    struct ring rings[RING_COUNT] = {0};
    for (size_t index = 0; is_built && index < RING_COUNT; index++)
        is_built = record->rings[index].id == 0 ||
                   find_or_build(fleet, &record->rings[index], &rings[index], &fleet->obstacle);
    if (is_built) {
        for (size_t index = 0; index < RING_COUNT; index++) {
            struct ring old = fleet->rings[index];
            fleet->rings[index] = rings[index];
            rings[index] = old;
        }
        fleet->followed = record->generation;
        fleet->confirmed_at = 0;
        fleet->is_settled = fleet->is_drained = false;
        log_step(fleet, rings);
        fleet->rings_changed(fleet);
    } else if (!had_obstacle) {
        log_error("fleet %s: this proxy serves misses, because it cannot follow the record: %s",
                  fleet_name(fleet), fleet->obstacle.text);
    }
    fleet->obstacle_revision = fleet->revision;
    ARRAY_EACH (ring, rings, RING_COUNT)
        config_free(ring->config);
    return is_built;
}

/* Changing the record */

void steps_found(struct fleet *fleet)
{
    struct record *record = &fleet->record;
    const struct pool_config *pool = fleet->rings[RING_CURRENT].pool;
    if (pool->ring_id == 0)
        return;
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    record->origin = ((uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec) / 2 + 1;
    record->rings[RING_CURRENT] = (struct ring_text){pool->ring_id, ring_describe(pool)};
    fleet_note_change(fleet, true);
}

/*
 * The wait grows with the time that the servers have taken to answer at first. In a large pool or
 * on a busy machine a rival is slow too, and a server that is missed gets an outage.
 */
static uint64_t founding_time(const struct fleet *fleet)
{
    uint64_t first = UINT64_MAX, last = 0;
    CONTACTS_EACH (contact, fleet) {
        uint64_t answered_at = contact->copy.first_answered_at;
        first = answered_at != 0 ? MIN(first, answered_at) : first;
        last = MAX(last, answered_at);
    }
    return FOUNDING_MS + (last > first ? MIN(2 * (last - first), LONGEST_FOUNDING_MS) : 0);
}

static void establish(struct fleet *fleet)
{
    log_info("fleet %s is founded, as no server has its record", fleet_name(fleet));
    /* Such a server may be owed hints by an earlier record, of which it then has a copy. */
    CONTACTS_EACH (contact, fleet)
        contact->was_missed = contact->copy.first_answered_at == 0;
    fleet->record.generation++;
}

/* A copy that no journal records must not become the item on a key's owner. */
static void flush_doubted_stand_ins(struct fleet *fleet)
{
    const struct config *before = cluster_config(fleet->recovery->cluster);
    CONTACTS_EACH (contact, fleet) {
        if (contact->membership == MEMBER_OF_CURRENT_RING &&
            ring_change_may_give_keys(before, fleet->vote.config, &contact->server->address))
            record_owe_flush(&fleet->record, contact->server->shared_id, 0);
    }
}

static void announce(struct fleet *fleet)
{
    struct record *record = &fleet->record;
    const struct pool_config *pool = fleet->vote.pool;
    if (doubts_left(fleet) > 0)
        flush_doubted_stand_ins(fleet);
    struct server_ids members = record_servers(record, 0, RING_COUNT);
    record->generation++;
    record->rings[RING_ANNOUNCED] = (struct ring_text){pool->ring_id, ring_describe(pool)};
    record->proposal = (struct proposal){record->proposal.serial + 1};
    /* The record may have forgotten a server's earlier serials while some copy has not. */
    ARRAY_EACH (server, pool->servers.items, pool->servers.count) {
        uint64_t id = outages_shared_id(&server->address);
        if (server_ids_have(members, id))
            continue;
        record_raise(record, id, DEBT_OPENED, record->generation << 32);
        record_raise(record, id, DEBT_CLOSED, record->generation << 32);
    }
    free(members.items);
}

static void switch_rings(struct record *record)
{
    struct ring_text *rings = record->rings, moved = rings[RING_CURRENT];
    rings[RING_CURRENT] = rings[RING_ANNOUNCED];
    rings[RING_ANNOUNCED] = (struct ring_text){0};
    /* Each former ring moves back by one, up to one that is in force again. */
    for (size_t index = RING_FIRST_FORMER;
         index < RING_COUNT && moved.id != 0 && moved.id != rings[RING_CURRENT].id; index++) {
        struct ring_text next = rings[index];
        rings[index] = moved;
        moved = next;
    }
    free(moved.text);
    record->generation++;
}

static void finish_migration(struct fleet *fleet)
{
    struct record *record = &fleet->record;
    record->generation++;
    CONTACTS_EACH (contact, fleet) {
        struct debt debt = contact_debt(contact);
        if (server_ids_have(fleet->undrained, debt.server))
            record_owe_flush(record, debt.server, record->generation << 32);
        if (contact->membership == MEMBER_OF_OTHER_RING) {
            record_raise(record, debt.server, DEBT_LEFT, record->generation);
            record_raise(record, debt.server, DEBT_CLOSED, debt.counts[DEBT_OPENED]);
        }
        record_tidy(record);
    }
    ARRAY_EACH (ring, record->rings + RING_FIRST_FORMER, RECORD_MOST_FORMERS) {
        free(ring->text);
        *ring = (struct ring_text){0};
    }
}

/* Taking steps */

/* This proxy may be the only one that cannot reach a server that it has given up. */
static bool may_finish(const struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet) {
        if (server_ids_have(fleet->undrained, contact->server->shared_id) &&
            (fleet->has_unreached || contact->server->state != SERVER_UP) &&
            !votes_show_no_drainer(fleet))
            return false;
    }
    /* A copy whose original was evicted is in no dump, and may be under way until its lock ends. */
    return fleet->is_drained &&
           clock_milliseconds() - fleet->drained_at >= key_lock_lifetime(fleet->vote.pool);
}

/* Otherwise the change would flush every server that gains keys. */
static bool awaits_doubts(struct fleet *fleet)
{
    uint64_t left = doubts_left(fleet);
    bool waits = left > 0 && left <= LONGEST_WAIT_FOR_DOUBTS_SECONDS;
    if (waits && fleet->delay_logged_for != fleet->record.proposal.serial)
        log_warning("fleet %s: the change waits about %" PRIu64 " s, until copies that lost hints "
                    "have left on stand-ins have expired",
                    fleet_name(fleet), left);
    fleet->delay_logged_for = waits ? fleet->record.proposal.serial : 0;
    return waits;
}

static bool may_announce(struct fleet *fleet)
{
    bool is_forced = fleet->forces && id_of(fleet->vote) != id_of(fleet->rings[RING_CURRENT]);
    return (is_forced || (votes_are_won(fleet) && !awaits_doubts(fleet))) &&
           !has_ring(fleet, RING_COUNT - 1);
}

/* After this, every proxy follows the generation, and what it sent before that has landed. */
static uint64_t settling_time(const struct fleet *fleet)
{
    uint64_t writes = 2 * pool_patience(fleet->vote.pool);
    return FLEET_NOTICE_MS + MIN(MAX(writes, SHORTEST_WRITE_MS), LONGEST_WRITE_MS);
}

void steps_take(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    fleet->confirmed_at = fleet->confirmed_at != 0 ? fleet->confirmed_at : now;
    uint64_t age =
        fleet->round.began > fleet->confirmed_at ? fleet->round.began - fleet->confirmed_at : 0;
    if (fleet->followed == 0 && age < founding_time(fleet)) {
        fleet_wake(fleet, FOUNDING_MS / 3 + 5);
        return;
    }
    if (fleet->followed > 0 && !fleet->is_stored)
        return;
    if (fleet->followed > 0 && !fleet->is_visitor)
        votes_cast(fleet);
    if (!fleet->is_settled && age >= settling_time(fleet)) {
        fleet->is_settled = true;
        if (has_ring(fleet, RING_FIRST_FORMER))
            fleet->rings_changed(fleet);
    }
    if (fleet->followed == 0)
        establish(fleet);
    else if (fleet->is_settled && has_ring(fleet, RING_ANNOUNCED))
        switch_rings(&fleet->record);
    else if (fleet->is_settled && may_finish(fleet))
        finish_migration(fleet);
    else if (fleet->is_settled && may_announce(fleet))
        announce(fleet);
    else
        return;
    fleet_note_change(fleet, true);
}
