#include "fleet/sweep.h"

#include <stdlib.h>

#include "backend/own_commands.h"
#include "base/log.h"
#include "fleet/addresses.h"
#include "fleet/copy.h"
#include "fleet/debts.h"
#include "fleet/directory.h"
#include "recovery/purge.h"

#define CLAIM_SECONDS 3
#define REFUSED_SECONDS 10
#define RETRY_MS 500

enum sweep_stage {
    SWEEP_CLAIMING,
    SWEEP_PURGING,
    SWEEP_SEALING, /* Once the record is confirmed, no journal can be added. */
    SWEEP_REPLAYING,
    SWEEP_SETTLING, /* It flushes, or describes a quarantine, and updates the directory. */
};

/* Why a sweep ends without a result. A later value overrules an earlier one. */
enum setback {
    SETBACK_NONE,
    SETBACK_BLOCKED, /* A journal is out of reach, and another proxy may reach it. */
    SETBACK_FAILED,
    SETBACK_REFUSED, /* The server must be emptied, and cannot be. */
    SETBACK_BUSY,    /* Another proxy has the claim. */
};

struct sweep {
    struct list node;
    struct task task;
    struct timer grace; /* While it runs, it counts as outstanding. */
    struct fleet *fleet;
    struct contact *contact; /* NULL once the fleet no longer uses the server. */
    enum sweep_stage stage;
    enum setback setback;
    unsigned outstanding;
    bool awaits_round; /* That counts as outstanding. */
    bool is_second;    /* It has its own claim, and leaves the first to one that may do better. */
    bool has_looked;   /* It has asked whether another proxy has the first claim. */
    uint64_t origin;
    struct debt debt;
    uint64_t claimed_at;
    uint64_t sealed_at;    /* When the seal was first confirmed, or 0. */
    uint64_t sealed_stamp; /* The record's clock at that time. */
    uint64_t shut_at;      /* When the gates were known to be shut, or 0. */
    uint64_t quarantine;   /* The id of the one that it leaves, or 0. */
    struct replay replay;
    struct purge *purge;
    bool tries_purge;
    bool was_deserted; /* Every proxy had left the server when the purge began. */
};

static struct blocks *blocks_of(const struct sweep *sweep)
{
    return fleet_blocks(sweep->fleet);
}

static struct fleet_key claim_key(const struct sweep *sweep)
{
    return fleet_key(sweep->is_second ? "second-sweep" : "sweep",
                     fleet_sweep_id(sweep->fleet, sweep->debt));
}

static void set_back(struct sweep *sweep, enum setback setback)
{
    sweep->setback = MAX(sweep->setback, setback);
}

/* Messages */

static void count_done(struct sweep *sweep)
{
    if (--sweep->outstanding == 0)
        loop_defer(sweep->fleet->recovery->loop, &sweep->task);
}

static void on_done(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct sweep *sweep = message->context;
    if (outcome != OUTCOME_ANSWERED)
        set_back(sweep, SETBACK_FAILED);
    count_done(sweep);
}

static void send_for(struct sweep *sweep, struct message *message, message_callback *done)
{
    sweep->outstanding++;
    contact_send(sweep->contact, message, done, sweep);
}

/* A full server refuses the claim, and is then swept without one. */
static void on_claimed(struct message *message, enum outcome outcome, const struct reply *reply)
{
    if (reply != NULL && reply->kind == REPLY_NOT_STORED)
        set_back(message->context, SETBACK_BUSY);
    on_done(message, outcome, reply);
}

static void claim(struct sweep *sweep, enum verb verb, message_callback *done)
{
    sweep->claimed_at = clock_milliseconds();
    send_for(sweep,
             own_classic(blocks_of(sweep), verb, slice_of(claim_key(sweep).text), CLAIM_SECONDS, 0),
             done);
}

/* Settling */

static bool is_vital(const struct sweep *sweep)
{
    return sweep->debt.counts[DEBT_FLUSH_VITAL] > sweep->debt.counts[DEBT_FLUSH_DONE];
}

/* What a client's flush_all has missed needs no more than that command. */
static bool needs_purge(const struct sweep *sweep)
{
    return is_vital(sweep) || addresses_await_flush(sweep->contact);
}

static bool is_deserted(const struct sweep *sweep)
{
    const struct debt_state *state = &sweep->contact->debt;
    return state->flush_owed >= sweep->debt.counts[DEBT_FLUSH_OWED] &&
           clock_milliseconds() >= state->flush_owed_at + FLEET_NOTICE_MS;
}

/*
 * A flush takes the journals on that server with it, so two servers could keep each other
 * in doubt.
 */
static bool awaits_desertion(const struct sweep *sweep)
{
    const struct debt *debt = &sweep->debt;
    bool is_simple = debt->counts[DEBT_OPENED] <= debt->counts[DEBT_CLOSED] &&
                     server_has(sweep->contact->server, FEATURE_EXACT_FLUSH);
    return needs_purge(sweep) && !is_simple && !is_deserted(sweep);
}

/* The record has a quarantine as the result of an outage, so one is opened if need be. */
static void replace_flush_by_quarantine(struct sweep *sweep)
{
    struct debt now = contact_debt(sweep->contact);
    sweep->replay.loss = LOSS_OF_FLUSH;
    sweep->debt.counts[DEBT_OPENED] = MAX(now.counts[DEBT_OPENED], now.replayed + 1);
}

static void on_purged(void *context, const struct purge_result *result)
{
    struct sweep *sweep = context;
    struct server *server = sweep->contact->server;
    const char *cause = sweep->debt.quarantine != 0
                            ? "some of its hints are lost, and its keys cannot be listed"
                        : is_vital(sweep) ? "the record says that it is owed a flush"
                                          : "its name leads to another process";
    sweep->purge = NULL;
    if (result->status == PURGE_DONE) {
        server_note_purge(server, cause);
        counters_increment(sweep->fleet->recovery->counters, COUNTER_FLEET_FLUSHES);
        log_limited(LOG_WARNING, "fleet %s: server %s was %s, because %s", fleet_name(sweep->fleet),
                    server->address.text, purge_method(result), cause);
        sweep->replay.is_empty = sweep->was_deserted;
        if (sweep->replay.is_empty)
            sweep->debt.counts[DEBT_OPENED] = contact_debt(sweep->contact).counts[DEBT_OPENED];
    } else if (result->status == PURGE_FAILED) {
        set_back(sweep, SETBACK_FAILED);
    } else if (is_vital(sweep) && !replay_forgets(&sweep->replay) &&
               server_tells_age(server, sweep->fleet->vote.pool)) {
        replace_flush_by_quarantine(sweep);
    } else if (is_vital(sweep) && !replay_forgets(&sweep->replay)) {
        set_back(sweep, SETBACK_REFUSED);
        log_limited(LOG_ERROR, STAYS_DOWN, server->address.text, cause);
    } else {
        log_limited(LOG_WARNING, NOT_EMPTIED, server->address.text, cause);
    }
    count_done(sweep);
}

static void purge_if_owed(struct sweep *sweep)
{
    struct recovery *recovery = sweep->fleet->recovery;
    if (!needs_purge(sweep))
        return;
    sweep->outstanding++;
    sweep->tries_purge = true;
    sweep->was_deserted = is_deserted(sweep);
    sweep->purge =
        purge_start((struct purge_order){recovery->loop, recovery->counters, sweep->contact->server,
                                         pool_patience(sweep->fleet->vote.pool), NULL, on_purged,
                                         sweep, claim_key(sweep), CLAIM_SECONDS});
}

static void on_flushed(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct sweep *sweep = message->context;
    const char *name = message->server->address.text;
    if (reply != NULL && reply->kind == REPLY_OK) {
        server_note_flush(message->server);
        counters_increment(sweep->fleet->recovery->counters, COUNTER_FLEET_FLUSHES);
        log_limited(LOG_WARNING,
                    "fleet %s: server %s was flushed, because it has missed a flush_all",
                    fleet_name(sweep->fleet), name);
    } else if (reply != NULL) {
        log_limited(LOG_WARNING, "server %s was not flushed: it answered \"%s\"", name,
                    log_escape(reply->line).text);
    }
    on_done(message, outcome, reply);
}

static void on_noted(void *sweep, bool is_noted)
{
    if (!is_noted)
        set_back(sweep, SETBACK_FAILED);
    count_done(sweep);
}

static void settle(struct sweep *sweep)
{
    const uint64_t *counts = sweep->debt.counts;
    sweep->quarantine = sweep->replay.is_empty ? 0 : sweep->debt.quarantine;
    if (counts[DEBT_OPENED] > sweep->debt.replayed) {
        sweep->outstanding++;
        directory_note_outage(sweep->contact, sweep->sealed_stamp, on_noted, sweep);
    }
    if (sweep->replay.loss != LOSS_NONE && !sweep->replay.is_empty) {
        sweep->outstanding++;
        sweep->quarantine =
            quarantines_propose(sweep->contact, replay_take_doubted_keys(&sweep->replay),
                                sweep->replay.loss, on_done, sweep);
    }
    if (counts[DEBT_FLUSH_OWED] > counts[DEBT_FLUSH_DONE] && !sweep->tries_purge) {
        send_for(sweep, own_classic(blocks_of(sweep), VERB_FLUSH_ALL, SLICE(""), 0, 0), on_flushed);
        claim(sweep, VERB_ADD, on_done);
    }
}

/* Ending */

/*
 * With replicas, a copy that no hint names any more also passes for a stand-in's in the outage of
 * another replica, if its gate is older. Proxies may still write to that replica while its outage
 * is young, which would leave the copy behind. So such an outage gives way to a new one. Once the
 * first of them is overdue, every proxy has left that replica, and more would only pile up.
 */
static void seal_young_outages(struct fleet *fleet)
{
    struct record *record = &fleet->record;
    CONTACTS_EACH (other, fleet) {
        struct debt debt = contact_debt(other);
        if (!debt_takes_hints(debt) || debt.deserted_at != 0 ||
            fleet->read_at >= other->debt.owed_since + 2 * FLEET_NOTICE_MS)
            continue;
        record_raise(record, debt.server, DEBT_SEALED, debt.counts[DEBT_OPENED]);
        record_tidy(record);
    }
}

/* The outages stay open during a quarantine, since release 2 would serve its keys otherwise. */
static void close_outages(struct sweep *sweep)
{
    struct fleet *fleet = sweep->fleet;
    struct contact *contact = sweep->contact;
    const struct debt *debt = &sweep->debt;
    bool has_ended = sweep->quarantine == debt->quarantine && contact_debt(contact).quarantine == 0;
    if (sweep->replay.loss != LOSS_NONE && fleet->recovery->cluster->topology->has_replicas)
        seal_young_outages(fleet);
    if (sweep->replay.loss != LOSS_NONE)
        debts_doubt_stand_ins(contact);
    if (sweep->quarantine != 0 && !has_ended)
        record_add_note(&fleet->record,
                        (struct outage_note){debt->server, debt->counts[DEBT_OPENED],
                                             sweep->quarantine, NOTE_REPLAYED});
    else
        record_raise(&fleet->record, debt->server, DEBT_CLOSED, debt->counts[DEBT_OPENED]);
    record_raise(&fleet->record, debt->server, DEBT_FLUSH_DONE, debt->counts[DEBT_FLUSH_OWED]);
    fleet_note_change(fleet, true);
    copy_sync(contact);
    counters_add(fleet->recovery->counters, COUNTER_QUARANTINES,
                 sweep->quarantine != 0 && sweep->replay.loss != LOSS_NONE);
    counters_add(fleet->recovery->counters, COUNTER_HINTS_REPAIRED, sweep->replay.keys);
    if (contact->monitor->is_ejected)
        contact->monitor->repair.repaired_keys += sweep->replay.keys;
    else if (sweep->replay.keys > 0)
        log_limited(LOG_INFO,
                    "fleet %s: another proxy wrote past server %s; %zu hinted keys deleted",
                    fleet_name(fleet), contact->server->address.text, sweep->replay.keys);
    /* If no other proxy has done better this time, none will the next. */
    contact->blocked_since *= sweep->replay.loss == LOSS_OF_REACH;
    contact->swept = debt->counts[DEBT_OPENED];
    replay_expire_journals(&sweep->replay);
}

static void give_up(struct sweep *sweep)
{
    struct contact *contact = sweep->contact;
    uint64_t now = clock_milliseconds();
    if (sweep->setback == SETBACK_BUSY) {
        contact->claim_seen_at = contact->claim_seen_at != 0 ? contact->claim_seen_at : now;
        return;
    }
    if (sweep->setback == SETBACK_BLOCKED && contact->blocked_since == 0)
        contact->blocked_since = now;
    contact->next_sweep = sweep->setback > SETBACK_BLOCKED ? now + RETRY_MS : now;
    /* Each attempt begins a new outage, whose first values do not last, so no proxy hurries. */
    contact_ask(contact, sweep->setback == SETBACK_REFUSED ? VERB_TOUCH : VERB_DELETE,
                slice_of(claim_key(sweep).text), REFUSED_SECONDS, NULL, NULL);
}

static void destroy(struct sweep *sweep)
{
    if (sweep->contact != NULL)
        sweep->contact->sweep = NULL;
    task_cancel(&sweep->task);
    timer_stop(&sweep->grace);
    list_remove(&sweep->node);
    replay_free(&sweep->replay);
    free(sweep);
}

/* The course of a sweep */

/*
 * Another proxy may have done the work meanwhile, and doing it again would cost hits. But an outage
 * that was closed while the flush is still owed has only made room for a new one, and a sweep that
 * gave way to that would flush again and again.
 */
static bool is_outdated(const struct sweep *sweep)
{
    const struct debt *then = &sweep->debt;
    struct debt now = contact_debt(sweep->contact);
    bool has_made_room = is_vital(sweep) && now.replayed < then->counts[DEBT_OPENED];
    return sweep->fleet->record.origin != sweep->origin || !addresses_allow_sweep(sweep->contact) ||
           now.counts[DEBT_FLUSH_DONE] != then->counts[DEBT_FLUSH_DONE] ||
           (now.replayed != then->replayed && !has_made_room) ||
           (now.quarantine != then->quarantine && now.quarantine != 0);
}

static void await_round(struct sweep *sweep)
{
    sweep->awaits_round = true;
    sweep->outstanding++;
}

static void seal(struct sweep *sweep)
{
    const struct debt *debt = &sweep->debt;
    if (debt->counts[DEBT_OPENED] <= debt->replayed)
        return;
    record_raise(&sweep->fleet->record, debt->server, DEBT_OPENED, debt->counts[DEBT_OPENED]);
    record_raise(&sweep->fleet->record, debt->server, DEBT_SEALED, debt->counts[DEBT_OPENED]);
    fleet_note_change(sweep->fleet, true);
    fleet_wake(sweep->fleet, 0);
    await_round(sweep);
}

/* A gate that was not shut lets writes through until every proxy has heard of the seal. */
static bool must_await_notice(const struct sweep *sweep)
{
    return sweep->replay.is_empty && (!quarantines_are_noticed(sweep->contact) ||
                                      (sweep->replay.loss > LOSS_OF_ITEM &&
                                       clock_milliseconds() - sweep->sealed_at < FLEET_NOTICE_MS));
}

static void on_grace_over(struct timer *timer)
{
    count_done(CONTAINER_OF(timer, struct sweep, grace));
}

/* A replicated write that has just found its gate open gets the time to end. */
static bool gives_grace(struct sweep *sweep)
{
    const struct topology *topology = sweep->fleet->recovery->cluster->topology;
    const struct replay *replay = &sweep->replay;
    uint64_t now = clock_milliseconds();
    if (replay->stage != REPLAY_SHUTTING || !(topology->has_replicas || topology->is_changing) ||
        (replay->journals.count == 0 && replay->loss == LOSS_NONE))
        return false;
    sweep->shut_at = sweep->shut_at != 0 ? sweep->shut_at : now;
    if (now >= sweep->shut_at + GATE_GRACE_MS)
        return false;
    sweep->outstanding++;
    timer_start(&sweep->grace, sweep->shut_at + GATE_GRACE_MS - now);
    return true;
}

static void on_first_claim_read(struct message *message, enum outcome outcome,
                                const struct reply *reply)
{
    if (reply != NULL)
        set_back(message->context, SETBACK_BLOCKED);
    on_done(message, outcome, reply);
}

/* Hints that are out of this proxy's reach are not lost while another proxy may yet find them. */
static bool looks_for_better_sweep(struct sweep *sweep)
{
    if (!sweep->is_second || !sweep->replay.is_impatient || sweep->has_looked ||
        sweep->replay.loss != LOSS_OF_REACH)
        return false;
    sweep->has_looked = true;
    send_for(sweep,
             own_classic(blocks_of(sweep), VERB_GET,
                         FLEET_KEY("sweep", fleet_sweep_id(sweep->fleet, sweep->debt)), 0, 0),
             on_first_claim_read);
    return true;
}

/* Sends what comes after the stage that has ended, and returns the stage that this begins. */
static enum sweep_stage next_stage(struct sweep *sweep)
{
    if (sweep->stage == SWEEP_CLAIMING && awaits_desertion(sweep)) {
        await_round(sweep);
        return SWEEP_CLAIMING;
    }
    if (sweep->stage == SWEEP_CLAIMING) {
        purge_if_owed(sweep);
        return SWEEP_PURGING;
    }
    if (sweep->stage == SWEEP_PURGING) {
        seal(sweep);
        return SWEEP_SEALING;
    }
    if (sweep->stage == SWEEP_SEALING) {
        sweep->sealed_at = clock_milliseconds();
        sweep->sealed_stamp = record_clock(&sweep->fleet->record);
        /* A purge may have widened what the sweep is to close. */
        sweep->replay.debt = sweep->debt;
    }
    if (gives_grace(sweep) || replay_step(&sweep->replay) || looks_for_better_sweep(sweep))
        return SWEEP_REPLAYING;
    if (must_await_notice(sweep)) {
        await_round(sweep);
        return SWEEP_REPLAYING;
    }
    settle(sweep);
    return SWEEP_SETTLING;
}

static void advance(struct task *task)
{
    struct sweep *sweep = CONTAINER_OF(task, struct sweep, task);
    while (sweep->outstanding + sweep->replay.outstanding == 0) {
        set_back(sweep, sweep->replay.has_failed   ? SETBACK_FAILED
                        : sweep->replay.is_blocked ? SETBACK_BLOCKED
                                                   : SETBACK_NONE);
        bool goes_on =
            sweep->contact != NULL && sweep->setback == SETBACK_NONE && !is_outdated(sweep);
        if (goes_on && sweep->stage != SWEEP_SETTLING) {
            sweep->stage = next_stage(sweep);
            continue;
        }
        if (goes_on)
            close_outages(sweep);
        else if (sweep->contact != NULL)
            give_up(sweep);
        destroy(sweep);
        return;
    }
}

/* Two sweeps at once would flush a server twice. */
static bool may_be_second(const struct sweep *sweep)
{
    return sweep->debt.counts[DEBT_FLUSH_OWED] <= sweep->debt.counts[DEBT_FLUSH_DONE] &&
           !needs_purge(sweep);
}

void sweep_start(struct replay replay, bool is_second)
{
    struct fleet *fleet = replay.fleet;
    struct sweep *sweep = replay.contact->sweep = memory_zeroed(1, sizeof *sweep);
    *sweep = (struct sweep){.task.run = advance,
                            .fleet = fleet,
                            .contact = replay.contact,
                            .origin = replay.origin,
                            .debt = replay.debt,
                            .replay = replay};
    sweep->replay.task = &sweep->task;
    timer_init(&sweep->grace, fleet->recovery->loop, on_grace_over);
    sweep->is_second = is_second && may_be_second(sweep);
    list_append(&fleet->sweeps, &sweep->node);
    claim(sweep, VERB_ADD, on_claimed);
}

static void continue_sweep(struct sweep *sweep, uint64_t now)
{
    if (sweep->contact != NULL && now - sweep->claimed_at >= SECOND_MS)
        claim(sweep, sweep->tries_purge ? VERB_SET : VERB_TOUCH, on_done);
    if (sweep->awaits_round) {
        sweep->awaits_round = false;
        count_done(sweep);
    }
}

void sweeps_continue(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    LIST_EACH (node, &fleet->sweeps)
        continue_sweep(CONTAINER_OF(node, struct sweep, node), now);
}

void sweep_orphan(struct contact *contact)
{
    struct sweep *sweep = contact->sweep;
    if (sweep == NULL)
        return;
    sweep->contact = NULL;
    if (sweep->purge != NULL) {
        purge_cancel(sweep->purge);
        count_done(sweep);
    }
}

void sweeps_free(struct fleet *fleet)
{
    LIST_EACH (node, &fleet->sweeps)
        destroy(CONTAINER_OF(node, struct sweep, node));
}
