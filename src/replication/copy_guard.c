#include "replication/copy_guard.h"

#include "backend/backlog.h"
#include "backend/own_commands.h"
#include "protocol/fleet_items.h"
#include "replication/fanout.h"

/* A server takes this long to restart, and a rival that many round trips to read an item after it.
 */
#define QUICKEST_RESTART_MS 20
#define RIVALS_ROUND_TRIPS 4
#define MOST_LOST_QUERIES 2

static struct outage_facts outages_of(const struct write_batch *batch, const struct holder *source)
{
    uint64_t fleet = batch->lock.holders.pool->fleet_id;
    return fleet != 0 ? outages_facts(&source->server->outages, fleet) : (struct outage_facts){0};
}

/* Until a quarantine has its mark, a write may pass a gate that the sweep could not shut. */
static bool may_be_passed(const struct write_batch *batch, const struct holder *primary)
{
    return batch->copies.has_seen_gate || outages_of(batch, primary).is_behind ||
           (primary->quarantine_mark != 0 && (primary->lacks_mark || primary->is_suspect));
}

/* Returns the primary under the announced ring, where proxies that have switched take the lock. */
static const struct holder *next_primary_of(struct write_batch *batch)
{
    struct holders *holders = &batch->lock.holders;
    const struct holder *next = holders_get(holders, holders->next_primary);
    return next != holders->primary ? next : NULL;
}

static bool shares_next_lock(struct write_batch *batch)
{
    const struct holder *next = next_primary_of(batch);
    return !batch->lock.holders.passes_next_owner &&
           (next == NULL || !outages_of(batch, next).is_behind);
}

/*
 * A proxy that disagrees on the key's primary takes its lock elsewhere, and may write meanwhile. An
 * outage may also have come and gone since the item was asked for.
 */
bool copy_guard_allows(struct write_batch *batch, const struct holder *source,
                       const struct holder *target)
{
    const struct holders *holders = &batch->lock.holders;
    if (holders->pool->fleet == NULL)
        return true;
    bool shares_lock = target->role == ROLE_STAND_IN ||
                       (holders->primary == holders->list &&
                        !may_be_passed(batch, holders->primary) && shares_next_lock(batch));
    bool allows = shares_lock && !outages_of(batch, source).is_behind &&
                  !outages_of(batch, target).is_behind &&
                  batch->copies.debt_changes == batch->thread->cluster->fleets.debt_changes;
    batch->copies.is_barred |= !allows;
    return allows;
}

/* The copy may have replaced a sound item, so a replica is owed another. */
static void take_copy_back(struct write_batch *batch, const struct holder *target)
{
    struct message *notes[2];
    size_t count = backlog_note_deletion(&batch->thread->loop.blocks, batch->lock.topology,
                                         target->server, batch->lock.key, notes);
    for (size_t index = 0; index < count; index++)
        fanout_send(batch, target->server, notes[index], fanout_on_done);
    batch->copies.is_barred = true;
    holders_get(&batch->lock.holders, target->server)->has_copy = false;
    fanout_delete(batch, target);
    if (target == batch->lock.holders.primary && batch->state == BATCH_FETCHING)
        batch_stay_at_source(batch);
    else if (target == batch->lock.holders.primary)
        batch->copies.keeper = batch->home->server;
}

static void seek(struct write_batch *batch, const struct holder *place, const char *kind,
                 uint64_t id, message_callback *done)
{
    if (id != 0)
        fanout_send(batch, place->server,
                    own_classic(&batch->thread->loop.blocks, VERB_GET, FLEET_KEY(kind, id), 0, 0),
                    done);
}

/* If the gate exists, a proxy has gone past a server since this one read the record. */
static void seek_gate(struct write_batch *batch, const struct holder *place, uint64_t outage,
                      message_callback *done)
{
    seek(batch, place, "gate", outage, done);
}

/* Returns whether the reply has a gate. */
static bool note_gate(const struct write_batch *batch, const struct message *message,
                      const struct reply *reply)
{
    if (reply == NULL)
        return false;
    HOLDERS_EACH (holder, &batch->lock.holders) {
        uint64_t next = outages_of(batch, holder).next;
        if (slice_equal(message->key, FLEET_KEY("gate", next)))
            outages_note_gate(&holder->server->outages, batch->lock.holders.pool->fleet_id, next);
    }
    return true;
}

static void on_asked_early(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct write_batch *batch = message->context;
    batch->copies.has_seen_gate |= note_gate(batch, message, reply);
    fanout_count_reply(batch, message, outcome);
}

void copy_guard_seek_gates(struct write_batch *batch)
{
    const struct holders *holders = &batch->lock.holders;
    HOLDERS_EACH (holder, holders) {
        if (holder == holders->primary || !holder->is_live)
            continue;
        struct outage_facts facts = outages_of(batch, holder);
        if (holder->role == ROLE_REPLICA)
            seek_gate(batch, holder, outages_of(batch, holders->primary).next, on_asked_early);
        if (!facts.is_behind)
            seek_gate(batch, holders->primary, facts.next, on_asked_early);
    }
}

static void on_source_asked(struct message *message, enum outcome outcome,
                            const struct reply *reply)
{
    struct write_batch *batch = message->context;
    if (note_gate(batch, message, reply))
        take_copy_back(batch, batch->lock.holders.primary);
    fanout_count_reply(batch, message, outcome);
}

/* A writer that passes over any other target than the primary has to wait for this batch's lock. */
static void on_target_asked(struct message *message, enum outcome outcome,
                            const struct reply *reply)
{
    struct write_batch *batch = message->context;
    const struct holder *target = holders_get(&batch->lock.holders, message->server);
    if (note_gate(batch, message, reply))
        take_copy_back(batch, target);
    else if (outcome == OUTCOME_ANSWERED && target == batch->lock.holders.primary)
        seek_gate(batch, batch->state == BATCH_FETCHING ? batch->copies.source : batch->home,
                  batch->copies.primary_outage, on_source_asked);
    fanout_count_reply(batch, message, outcome);
}

static void on_sweep_sought(struct message *message, enum outcome outcome,
                            const struct reply *reply)
{
    struct write_batch *batch = message->context;
    if (reply != NULL)
        take_copy_back(batch, holders_get(&batch->lock.holders, message->server));
    fanout_count_reply(batch, message, outcome);
}

static void on_lock_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct write_batch *batch = message->context;
    if (outcome == OUTCOME_ANSWERED && !key_lock_is_shown(&batch->lock, message, reply)) {
        HOLDERS_EACH (holder, &batch->lock.holders) {
            if (holder->has_copy)
                take_copy_back(batch, holder);
        }
    }
    batch->lock.holders.primary->has_copy = false;
    fanout_count_reply(batch, message, outcome);
}

void copy_guard_check_lock(struct write_batch *batch, const struct holder *target)
{
    holders_get(&batch->lock.holders, target->server)->has_copy = true;
    fanout_send(batch, batch->lock.holders.primary->server, key_lock_query(&batch->lock),
                on_lock_read);
}

void copy_guard_follow(struct write_batch *batch, const struct holder *source,
                       const struct holder *target)
{
    const struct holder *primary = batch->lock.holders.primary;
    if (target == primary)
        batch->copies.primary_outage = outages_of(batch, target).next;
    if (target == primary && (batch->state == BATCH_FETCHING || !batch->has_writers))
        copy_guard_check_lock(batch, target);
    seek_gate(batch, target, outages_of(batch, source).next, on_target_asked);
    /* A writer that reaches neither end leaves no gate there, and its hint may have come first. */
    if (target->role == ROLE_REPLICA)
        seek(batch, target, "sweep", outages_of(batch, target).sweep, on_sweep_sought);
    if (source != primary && target != primary)
        seek_gate(batch, target, outages_of(batch, primary).next, on_target_asked);
    const struct holder *next = next_primary_of(batch);
    if (next != NULL && next != source && next != target)
        seek_gate(batch, target, outages_of(batch, next).next, on_target_asked);
}

/* A slow write */

void copy_guard_begin_writes(struct write_batch *batch)
{
    uint64_t now = clock_milliseconds(), round_trip = now - batch->lock.began;
    batch->slow_from =
        now + MIN(QUICKEST_RESTART_MS + RIVALS_ROUND_TRIPS * round_trip, OLD_ITEM_MS);
}

/* A question that is lost although its server is up, as when a connection is reset, is repeated. */
static void on_lock_verified(struct message *message, enum outcome outcome,
                             const struct reply *reply)
{
    struct write_batch *batch = message->context;
    bool asks_again = outcome != OUTCOME_ANSWERED && message->server->state == SERVER_UP &&
                      batch->lost_lock_queries++ < MOST_LOST_QUERIES;
    if (asks_again)
        fanout_send(batch, message->server, key_lock_query(&batch->lock), on_lock_verified);
    else if (outcome == OUTCOME_ANSWERED && !key_lock_is_shown(&batch->lock, message, reply))
        batch->must_abort = true;
    fanout_count_reply(batch, message, asks_again ? OUTCOME_ANSWERED : outcome);
}

bool copy_guard_verify_lock(struct write_batch *batch)
{
    struct key_lock *lock = &batch->lock;
    if (!batch->has_written || lock->holders.count == 1 || !key_lock_is_exclusive(lock) ||
        list_is_empty(&batch->writes) || clock_milliseconds() < batch->slow_from)
        return false;
    batch_enter(batch, BATCH_VERIFYING);
    ARRAY_EACH (item, lock->items, lock->item_count) {
        if (holders_get(&lock->holders, item->server)->is_live)
            fanout_send(batch, item->server, key_lock_query(lock), on_lock_verified);
    }
    return true;
}
