#include "recovery/hint_repair.h"

#include <stdlib.h>

#include "backend/backlog.h"
#include "backend/own_commands.h"
#include "backend/vetting.h"
#include "base/log.h"
#include "cluster/holders.h"
#include "protocol/cas.h"
#include "recovery/purge.h"
#include "recovery/round.h"

#define SLICE_KEYS 1024
/* Writes may come faster than repairs; after this many batches they have to wait. */
#define MOST_OPEN_BATCHES 8
#define MOST_OVERFLOWS 2

static enum repair_status send_flush(struct monitor *monitor)
{
    monitor->repair.stage = REPAIR_STAGE_FLUSHING;
    round_ask(monitor, VERB_FLUSH_ALL, round_on_done);
    return REPAIR_BUSY;
}

/*
 * A server that can be neither flushed nor listed stays down only if its hints have overflowed. In
 * a fleet, the hints of acknowledged writes are in the journals instead.
 */
static void on_purged(void *context, const struct purge_result *result)
{
    struct monitor *monitor = context;
    struct hint_repair *repair = &monitor->repair;
    struct hint_batch *batch = &repair->batch;
    const char *name = monitor->server->address.text;
    bool is_vital =
        batch->overflowed && !outages_have_fleet(&monitor->server->outages) &&
        cluster_config(monitor->recovery->cluster)->proxy.hint_overflow == HINT_OVERFLOW_FLUSH;
    monitor->purge = NULL;
    if (result->status == PURGE_DONE) {
        server_note_purge(monitor->server, batch->purge_cause);
        log_limited(LOG_WARNING, "server %s was %s, because %s", name, purge_method(result),
                    batch->purge_cause);
    } else if (result->status == PURGE_IMPOSSIBLE) {
        log_limited(is_vital ? LOG_ERROR : LOG_WARNING, is_vital ? STAYS_DOWN : NOT_EMPTIED, name,
                    batch->purge_cause);
    }
    if (result->status == PURGE_DONE || (result->status == PURGE_IMPOSSIBLE && !is_vital)) {
        repair->flushed |= result->has_flushed;
        repair->lost_track |= batch->overflowed;
        repair->overflows += batch->overflowed;
        batch->overflowed = false;
        batch->purge_cause = NULL;
    } else {
        monitor->round.lost = true;
        monitor->round.cause = result->problem;
    }
    if (--monitor->round.outstanding == 0)
        monitor_wake(monitor);
}

static enum repair_status start_purge(struct monitor *monitor)
{
    struct recovery *recovery = monitor->recovery;
    monitor->repair.stage = REPAIR_STAGE_NONE;
    monitor->round.outstanding++;
    monitor->purge =
        purge_start((struct purge_order){recovery->loop, recovery->counters, monitor->server,
                                         monitor->timeout, NULL, on_purged, monitor});
    return REPAIR_BUSY;
}

static void choose_slice(struct hint_repair *repair)
{
    repair->slice_count = MIN(repair->batch.count, SLICE_KEYS);
    repair->slice_end = repair->batch.done;
    for (size_t index = 0; index < repair->slice_count; index++)
        hint_batch_read(&repair->batch, &repair->slice_end);
}

/* A full server may refuse the note, which is no reason to keep it down. */
static void on_noted(struct message *message, enum outcome outcome, const struct reply *reply)
{
    round_on_done(message, outcome, NULL);
}

/* Other proxies may be using the server, and one of them may hold that lock by now. */
static void on_lock_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct monitor *monitor = message->context;
    struct recovery *recovery = monitor->recovery;
    if (reply != NULL && reply->kind == REPLY_VALUE &&
        item_from_reply(reply, 0).flags == cluster_lock_owner(recovery->cluster))
        round_send(monitor, monitor,
                   own_delete_if(&recovery->loop->blocks, message->key, cas_in_reply(reply),
                                 monitor->server),
                   on_noted);
    on_noted(message, outcome, reply);
}

static void delete_key(struct monitor *monitor, struct slice key)
{
    struct blocks *blocks = &monitor->recovery->loop->blocks;
    struct message *notes[2];
    size_t count = backlog_note_deletion(blocks, monitor->recovery->cluster->topology,
                                         monitor->server, key, notes);
    for (size_t index = 0; index < count; index++)
        round_send(monitor, monitor, notes[index], on_noted);
    if (item_is_key_lock(key))
        round_send(monitor, monitor, own_classic(blocks, VERB_GETS, key, 0, 0), on_lock_read);
    else
        round_invalidate(monitor, monitor, key);
}

static enum repair_status delete_slice(struct monitor *monitor)
{
    struct hint_repair *repair = &monitor->repair;
    repair->stage = REPAIR_STAGE_DELETING;
    choose_slice(repair);
    for (size_t offset = repair->batch.done; offset < repair->slice_end;)
        delete_key(monitor, hint_batch_read(&repair->batch, &offset).key);
    return REPAIR_BUSY;
}

/* A repair that has been resumed still has its server out, but that will not last. */
static bool will_be_live(void *returning, const struct server *server)
{
    return server == returning || server_state_takes_requests(server->state);
}

/* If only another outage makes a stand-in a holder, its copy is forgotten once that is over. */
static bool is_past_another(const struct holders *holders, const struct holder *copy)
{
    HOLDERS_EACH (holder, holders) {
        if (holder != copy && !holder->is_live)
            return true;
    }
    return false;
}

/* A stand-in keeps its copy if it has since become a replica, or the copy will be handed back. */
static bool keeps_copy_in_scope(const struct monitor *monitor, const struct server *stand_in,
                                pool_scope scope, struct slice key)
{
    const struct topology *topology = monitor->recovery->cluster->topology;
    struct holders holders;
    holders_find_by(&holders, topology, scope, key, will_be_live, monitor->server);
    const struct holder *copy = holders_get(&holders, stand_in);
    const struct holder *returning = holders_get(&holders, monitor->server);
    return copy != NULL &&
           (copy->role == ROLE_REPLICA ||
            (copy->is_former && !is_past_another(&holders, copy) && returning != NULL &&
             returning->role == ROLE_REPLICA && monitor->repair.hands_back &&
             !monitor->is_last_chance && topology_hands_back(topology, monitor->server)));
}

/* A hint does not say through which listener its key was written. */
static bool keeps_its_copy(const struct monitor *monitor, const struct server *stand_in,
                           struct slice key)
{
    const struct topology_server *entry =
        topology_entry_of(monitor->recovery->cluster->topology, stand_in);
    for (size_t index = 0; entry != NULL && index < entry->scope_count; index++) {
        if (!keeps_copy_in_scope(monitor, stand_in, entry->scopes[index], key))
            return false;
    }
    return entry != NULL;
}

/* A copy left behind would be served, by then outdated, in the next outage. */
static void clean_stand_ins(struct monitor *monitor)
{
    struct hint_repair *repair = &monitor->repair;
    repair->stage = REPAIR_STAGE_CLEANING_STAND_INS;
    for (size_t offset = repair->batch.done; offset < repair->slice_end;) {
        struct hint hint = hint_batch_read(&repair->batch, &offset);
        struct monitor *stand_in = monitor_find(monitor->recovery, hint.stand_in);
        if (stand_in != NULL && !keeps_its_copy(monitor, stand_in->server, hint.key))
            round_invalidate(monitor, stand_in, hint.key);
    }
}

/* Takes in the result of the last round. Returns false if it has to be repeated. */
static bool conclude_round(struct monitor *monitor)
{
    struct hint_repair *repair = &monitor->repair;
    struct hint_batch *batch = &repair->batch;
    bool is_flush = repair->stage == REPAIR_STAGE_FLUSHING;
    if (monitor->round.lost || (monitor->round.refused && !is_flush))
        return false;
    if (is_flush) {
        repair->flushed |= !monitor->round.refused;
        batch->flush_now = false;
        /* A server started with -F would have refused a client's flush_all as well. */
        if (monitor->round.refused)
            log_limited(LOG_WARNING, "server %s was not flushed: %s", monitor->server->address.text,
                        monitor->round.cause.text);
        else
            server_note_flush(monitor->server);
    } else if (repair->stage == REPAIR_STAGE_CLEANING_STAND_INS) {
        hints_repaired(&monitor->server->hints, batch, repair->slice_end, repair->slice_count);
        repair->repaired_keys += repair->slice_count;
        counters_add(monitor->recovery->counters, COUNTER_HINTS_REPAIRED, repair->slice_count);
    }
    monitor->round.refused = false;
    return true;
}

static enum repair_status start_round(struct monitor *monitor)
{
    const struct hint_batch *batch = &monitor->repair.batch;
    return batch->purge_cause != NULL ? start_purge(monitor)
           : batch->flush_now         ? send_flush(monitor)
                                      : delete_slice(monitor);
}

/* Passing the delay on would undo the repair's own flush: memcached keeps only one deadline. */
static void keep_delay(struct monitor *monitor, struct hint_batch *batch)
{
    int64_t remaining = batch->flush_at - time(NULL);
    if (batch->flush_at != 0 && remaining <= 1)
        batch->flush_now = true;
    else if (batch->flush_at != 0)
        timer_start(&monitor->delayed_flush, (uint64_t)(remaining - 1) * SECOND_MS);
    batch->flush_at = 0;
}

/*
 * Returns whether a round is out. What is being handed back must still pass its marks, unless they
 * would also pass copies that no hint has named.
 */
static bool delete_marks(struct monitor *monitor)
{
    struct server *server = monitor->server;
    if (topology_hands_back(monitor->recovery->cluster->topology, server) &&
        !monitor->is_last_chance && !monitor->repair.lost_track)
        return false;
    for (uint32_t id; (id = hints_take_mark(&server->hints)) != NO_STAND_IN;) {
        struct monitor *stand_in = monitor_find(monitor->recovery, id);
        if (stand_in != NULL)
            round_invalidate(monitor, stand_in, slice_of(vetting_outage_mark(server, 0).text));
    }
    return monitor->round.outstanding > 0;
}

static enum repair_status next_batch(struct monitor *monitor)
{
    struct hint_repair *repair = &monitor->repair;
    struct server *server = monitor->server;
    /* This is read before the hints are taken, since a write leaves its hint before it unpins. */
    bool is_last = server->state == SERVER_HOLDING && server->pins == 0;
    free(repair->batch.records);
    repair->batch = hints_take(&server->hints);
    repair->stage = REPAIR_STAGE_NONE;
    keep_delay(monitor, &repair->batch);
    /* It is still empty, and the hints would overflow during each further purge too. */
    if (repair->batch.overflowed && repair->overflows >= MOST_OVERFLOWS) {
        repair->batch.overflowed = false;
        repair->batch.purge_cause = NULL;
    }

    bool is_small = repair->batch.count <= SLICE_KEYS || ++repair->batches >= MOST_OPEN_BATCHES;
    if (is_small)
        monitor_hold(monitor, SERVER_REPAIRING);
    /* Hints that came with a new failure must wait for its fence. */
    if (server->state == SERVER_DOWN)
        return REPAIR_WAITING;
    if (!hint_batch_is_empty(&repair->batch))
        return start_round(monitor);
    return !is_last ? REPAIR_WAITING : delete_marks(monitor) ? REPAIR_BUSY : REPAIR_DONE;
}

enum repair_status hint_repair_continue(struct monitor *monitor)
{
    struct hint_repair *repair = &monitor->repair;
    if (!conclude_round(monitor))
        return REPAIR_FAILED;
    if (repair->stage == REPAIR_STAGE_DELETING) {
        clean_stand_ins(monitor);
        if (monitor->round.outstanding > 0)
            return REPAIR_BUSY;
        conclude_round(monitor);
    }
    return hint_batch_is_empty(&repair->batch) ? next_batch(monitor) : start_round(monitor);
}

bool hint_repair_abandon(struct monitor *monitor)
{
    struct hint_repair *repair = &monitor->repair;
    while (monitor->round.outstanding == 0) {
        if (repair->batch.count == 0) {
            free(repair->batch.records);
            repair->batch = hints_take(&monitor->server->hints);
        }
        if (repair->batch.count == 0)
            return !delete_marks(monitor);
        choose_slice(repair);
        clean_stand_ins(monitor);
        hints_repaired(&monitor->server->hints, &repair->batch, repair->slice_end,
                       repair->slice_count);
    }
    return false;
}

void hint_repair_end_hand_back(struct monitor *monitor)
{
    if (monitor->phase == PHASE_SERVING)
        delete_marks(monitor);
}
