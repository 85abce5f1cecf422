#include "fleet/steps.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/log.h"
#include "fleet/rivals.h"
#include "fleet/votes.h"
#include "migration/migration.h"
#include "protocol/fleet_items.h"
#include "replication/key_lock.h"

/* In this time a record that was flushed is restored, and a rival founder is seen. */
#define FOUNDING_MS FLEET_RESTORING_MS
#define LONGEST_FOUNDING_MS (5 * SECOND_MS)
#define SHORTEST_WRITE_MS 500
#define LONGEST_WRITE_MS (2 * SECOND_MS)

/* How far the migration of a generation has come. Each of the two waits counts seconds. */
enum {
    PROGRESS_SETTLED = 1,
    PROGRESS_GIVES_UP = PROGRESS_SETTLED + 10,
    PROGRESS_DRAINED = 16,
    PROGRESS_NOTICED = PROGRESS_DRAINED + 2, /* No proxy reads from a former ring any more. */
    PROGRESS_LIMIT = 1024,
};

/* What the record says of a ring */

static uint64_t progress_of(const struct fleet *fleet)
{
    const struct record *record = &fleet->record;
    uint64_t count = record_debt(record, record->rings[RING_CURRENT].id).counts[DEBT_SEALED];
    return count / PROGRESS_LIMIT == record->generation ? count % PROGRESS_LIMIT : 0;
}

static void raise_for_ring(struct record *record, uint64_t ring, enum debt_count count,
                           uint64_t value)
{
    record_raise(record, ring, count, value);
    record_raise(record, ring, DEBT_LEFT, record->generation);
    record_tidy(record);
}

static void note_progress(struct fleet *fleet, uint64_t progress)
{
    struct record *record = &fleet->record;
    raise_for_ring(record, record->rings[RING_CURRENT].id, DEBT_SEALED,
                   record->generation * PROGRESS_LIMIT + MIN(progress, PROGRESS_LIMIT - 1));
    fleet_note_change(fleet, true);
}

bool steps_give_up_on_dead(const struct fleet *fleet)
{
    return progress_of(fleet) >= PROGRESS_GIVES_UP;
}

/*
 * Release 2 does not close a ring's debt, so that counts only if it was renewed at the last
 * step.
 */
uint64_t steps_ring_mark(const struct fleet *fleet, uint64_t ring)
{
    struct debt debt = record_debt(&fleet->record, ring);
    bool is_new = debt_is_owed(debt) && debt.counts[DEBT_LEFT] + 1 >= fleet->record.generation;
    return is_new ? fleet_item_id(fleet, ring, debt.counts[DEBT_OPENED]) : 0;
}

/* Returns whether that has changed the record. */
static bool renew_rings(struct fleet *fleet)
{
    struct record *record = &fleet->record;
    bool is_steady =
        record->rings[RING_ANNOUNCED].id == 0 && record->rings[RING_FIRST_FORMER].id == 0;
    bool has_changed = false;
    ARRAY_EACH (ring, record->rings, RING_COUNT) {
        struct debt debt = record_debt(record, ring->id);
        bool closes = is_steady || steps_ring_mark(fleet, ring->id) == 0;
        if (!debt_is_owed(debt) || (!closes && debt.counts[DEBT_LEFT] == record->generation))
            continue;
        raise_for_ring(record, ring->id, DEBT_CLOSED, closes ? debt.counts[DEBT_OPENED] : 0);
        has_changed = true;
    }
    return has_changed;
}

static bool has_ring(const struct fleet *fleet, size_t index)
{
    return fleet->rings[index].config != NULL;
}

bool steps_hold_mover(const struct fleet *fleet)
{
    return has_ring(fleet, RING_ANNOUNCED) || fleet->is_visitor ||
           (has_ring(fleet, RING_FIRST_FORMER) &&
            (!fleet->is_settled || fleet->is_drained || fleet->is_paused));
}

bool steps_are_finishing(const struct fleet *fleet)
{
    return has_ring(fleet, RING_FIRST_FORMER) && progress_of(fleet) >= PROGRESS_DRAINED;
}

const char *steps_name(const struct fleet *fleet)
{
    return !fleet->has_served                            ? "joining"
           : has_ring(fleet, RING_ANNOUNCED)             ? "announced"
           : !has_ring(fleet, RING_FIRST_FORMER)         ? "steady"
           : fleet->is_settled || progress_of(fleet) > 0 ? "moving"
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

static void follow_finishing(struct fleet *fleet)
{
    if (fleet->is_finishing == steps_are_finishing(fleet))
        return;
    fleet->is_finishing = !fleet->is_finishing;
    fleet->rings_changed(fleet);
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
    if (is_following(fleet)) {
        follow_finishing(fleet);
        return false;
    }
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
        fleet->confirmed_at = fleet->progress_since = 0;
        fleet->is_settled = fleet->is_drained = false;
        fleet->is_finishing = steps_are_finishing(fleet);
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

void steps_found(struct fleet *fleet, bool is_provisional)
{
    struct record *record = &fleet->record;
    const struct pool_config *pool = fleet->rings[RING_CURRENT].pool;
    if (pool->ring_id == 0)
        return;
    record->origin = rivals_new_origin(is_provisional);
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
    CONTACTS_EACH (contact, fleet) {
        contact->was_missed = contact->copy.first_answered_at == 0;
        contact->joined_in = contact->was_missed ? fleet->round.number : 0;
    }
    fleet->record.generation++;
}

/* Release 2 adds no marks before it writes, so they are there before it can. */
static void note_new_ring(struct fleet *fleet, uint64_t ring)
{
    ARRAY_EACH (known, fleet->rings, RING_COUNT) {
        if (id_of(*known) == ring)
            return;
    }
    raise_for_ring(&fleet->record, ring, DEBT_OPENED, fleet->record.generation);
    CONTACTS_EACH (contact, fleet) {
        if (config_find_server(&fleet->vote.pool->servers, &contact->server->address) != NULL)
            contact_ask(contact, VERB_ADD, MARK_KEY(steps_ring_mark(fleet, ring)), MARK_SECONDS,
                        NULL, NULL);
    }
}

static void announce(struct fleet *fleet)
{
    struct record *record = &fleet->record;
    const struct pool_config *pool = fleet->vote.pool;
    struct numbers members = record_servers(record, 0, RING_COUNT);
    record->generation++;
    record->rings[RING_ANNOUNCED] = (struct ring_text){pool->ring_id, ring_describe(pool)};
    record->proposal = (struct proposal){record->proposal.serial + 1};
    /* The record may have forgotten a server's earlier serials while some copy has not. */
    ARRAY_EACH (server, pool->servers.items, pool->servers.count) {
        uint64_t id = outages_shared_id(&server->address);
        if (numbers_have(members, id))
            continue;
        record_raise(record, id, DEBT_OPENED, record->generation << 32);
        record_raise(record, id, DEBT_CLOSED, record->generation << 32);
    }
    free(members.items);
    note_new_ring(fleet, pool->ring_id);
}

/* Call with the members from before the rings have changed, which it frees. */
static void note_departures(struct record *record, struct numbers before, bool are_drained)
{
    struct numbers after = record_servers(record, 0, RING_COUNT);
    struct numbers opened = {memory_zeroed(before.count + 1, sizeof *opened.items)};
    for (size_t index = 0; index < before.count; index++)
        opened.items[index] = record_debt(record, before.items[index]).counts[DEBT_OPENED];
    for (size_t index = 0; index < before.count; index++) {
        if (numbers_have(after, before.items[index]))
            continue;
        record_raise(record, before.items[index], DEBT_LEFT, record->generation);
        record_raise(record, before.items[index], DEBT_CLOSED, opened.items[index]);
    }
    ARRAY_EACH (server, before.items, are_drained ? 0 : before.count) {
        if (!numbers_have(after, *server))
            record_owe_flush(record, *server, record->generation << 32);
    }
    record_tidy(record);
    free(opened.items);
    free(before.items);
    free(after.items);
}

/* If there are too many former rings, the keys that only the oldest has placed are lost. */
static void switch_rings(struct record *record)
{
    struct numbers members = record_servers(record, 0, RING_COUNT);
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
    note_departures(record, members, false);
}

static void finish_migration(struct record *record)
{
    struct numbers members = record_servers(record, 0, RING_COUNT);
    record->generation++;
    ARRAY_EACH (ring, record->rings + RING_FIRST_FORMER, RECORD_MOST_FORMERS) {
        struct debt debt = record_debt(record, ring->id);
        if (debt_is_owed(debt))
            raise_for_ring(record, ring->id, DEBT_CLOSED, debt.counts[DEBT_OPENED]);
    }
    ARRAY_EACH (ring, record->rings + RING_FIRST_FORMER, RECORD_MOST_FORMERS) {
        free(ring->text);
        *ring = (struct ring_text){0};
    }
    note_departures(record, members, true);
}

/* Taking steps */

/* This proxy may be the only one that cannot reach a server that it has given up. */
static bool is_drained(const struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet) {
        if (numbers_have(fleet->undrained, contact->server->shared_id) &&
            (numbers_have(fleet->unreached, contact->server->shared_id) ||
             contact->server->state != SERVER_UP) &&
            contact_debt(contact).deserted_at == 0 && !votes_show_no_drainer(fleet))
            return false;
    }
    return fleet->is_drained;
}

static bool awaits_dead_server(const struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet) {
        if (contact->membership == MEMBER_OF_OTHER_RING && contact_debt(contact).deserted_at != 0)
            return true;
    }
    return false;
}

/*
 * Any proxy counts the seconds on in the record, so that the waits end although none lives
 * so long.
 */
static void follow_migration(struct fleet *fleet, uint64_t now)
{
    struct record *record = &fleet->record;
    uint64_t progress = progress_of(fleet);
    if (progress != fleet->progress || fleet->progress_since == 0) {
        fleet->progress = progress;
        fleet->progress_since = now;
    }
    bool counts =
        progress >= PROGRESS_DRAINED || (progress < PROGRESS_GIVES_UP && awaits_dead_server(fleet));
    if (progress < PROGRESS_DRAINED && is_drained(fleet)) {
        ARRAY_EACH (server, fleet->undrained.items, fleet->undrained.count)
            record_owe_flush(record, *server, record->generation << 32);
        note_progress(fleet, PROGRESS_DRAINED);
    } else if (progress == 0 || (counts && now - fleet->progress_since >= SECOND_MS)) {
        note_progress(fleet, progress + 1);
    }
}

/* A copy whose original was evicted is in no dump, and may be under way until its lock ends. */
static bool may_finish(const struct fleet *fleet)
{
    uint64_t progress = progress_of(fleet), wait = key_lock_lifetime(fleet->vote.pool);
    return progress >= PROGRESS_NOTICED &&
           (progress >= MIN(PROGRESS_DRAINED + wait / SECOND_MS, PROGRESS_LIMIT - 1) ||
            (fleet->is_drained && clock_milliseconds() - fleet->drained_at >= wait));
}

static bool has_challenge(const struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet) {
        if (contact->challenged_at != 0 && !contact->is_slow)
            return true;
    }
    return false;
}

static bool may_announce(const struct fleet *fleet)
{
    bool is_forced = fleet->forces && id_of(fleet->vote) != id_of(fleet->rings[RING_CURRENT]);
    return is_forced || (votes_are_won(fleet) && fleet->cleared_ring == id_of(fleet->vote));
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
    if (!fleet->is_settled && (age >= settling_time(fleet) || progress_of(fleet) > 0)) {
        fleet->is_settled = true;
        fleet->settled_stamp = record_clock(&fleet->record);
        if (has_ring(fleet, RING_FIRST_FORMER))
            fleet->rings_changed(fleet);
    }
    uint64_t generation = fleet->record.generation;
    bool is_free = fleet->is_settled && !has_ring(fleet, RING_ANNOUNCED);
    if (fleet->followed == 0)
        establish(fleet);
    else if (has_ring(fleet, RING_ANNOUNCED) && fleet->is_settled && !has_challenge(fleet))
        switch_rings(&fleet->record);
    else if (is_free && may_finish(fleet))
        finish_migration(&fleet->record);
    else if (is_free && may_announce(fleet))
        announce(fleet);
    else if (is_free && has_ring(fleet, RING_FIRST_FORMER))
        follow_migration(fleet, now);
    fleet->has_ring_news |= fleet->record.generation != generation;
    if (renew_rings(fleet) || fleet->record.generation != generation)
        fleet_note_change(fleet, true);
}
