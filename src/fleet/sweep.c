#include "fleet/sweep.h"

#include <stdlib.h>

#include "backend/backlog.h"
#include "backend/own_commands.h"
#include "base/log.h"
#include "cluster/holders.h"
#include "fleet/addresses.h"
#include "fleet/copy.h"
#include "fleet/directory.h"
#include "fleet/doubts.h"
#include "fleet/quarantines.h"
#include "recovery/purge.h"

#define CLAIM_SECONDS 3
#define REFUSED_SECONDS 10
/* A proxy that cannot reach the server opens the next outage at once, so sweeps are spaced. */
#define SHORTEST_OUTAGE_MS 200
/* A write that has asked for an outage must get to use it, or it would ask for the next at once. */
#define SHORTEST_OWN_OUTAGE_MS 50
/* A server that has thawed first runs the writes that were left on its connections. */
#define THAW_MS 100
/* A proxy that reaches every journal gets this long to do better than one that does not. */
#define BLOCKED_PATIENCE_MS (2 * SECOND_MS)
#define SECOND_SWEEP_MS 250
#define RETRY_MS 500
#define COPY_WAIT_MS 20
#define SEGMENTS_AT_ONCE 32
#define KEYS_AT_ONCE 512
/* Another proxy may still be sweeping the same journals, and must not take them for lost. */
#define SWEPT_JOURNAL_SECONDS 60

enum sweep_stage {
    SWEEP_CLAIMING,
    SWEEP_PURGING,
    SWEEP_SEALING, /* Once the record is confirmed, no journal can be added. */
    SWEEP_LISTING,
    SWEEP_SHUTTING,
    SWEEP_FETCHING,
    SWEEP_DELETING,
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

/* A journal or a segment of one. */
struct located {
    uint64_t place;
    uint64_t id;
    uint64_t token; /* That of a journal's index. */
};

struct located_list {
    struct located *items;
    size_t count;
};

struct fetched {
    uint64_t place;
    char *bytes;
    struct slice rest;
};

struct sweep {
    struct list node;
    struct task task;
    struct fleet *fleet;
    struct contact *contact; /* NULL once the fleet no longer uses the server. */
    enum sweep_stage stage;
    enum setback setback;
    unsigned outstanding;
    bool awaits_round; /* That counts as outstanding. */
    bool is_second;    /* It has its own claim, since the proxy with the first may be stuck. */
    bool is_impatient; /* A journal that is out of reach counts as lost. */
    uint64_t origin;
    struct debt debt;
    uint64_t claimed_at;
    uint64_t sealed_at;    /* When the seal was first confirmed, or 0. */
    uint64_t sealed_stamp; /* The record's clock at that time. */
    struct located_list journals;
    struct located_list segments;
    size_t segments_asked;
    struct fetched fetched[SEGMENTS_AT_ONCE];
    size_t fetched_count;
    size_t keys;
    enum loss loss;
    struct quarantine *fates; /* What has become of each server's hints. */
    bool knows_ring;          /* The ring of `fates` has placed all the hints. */
    uint64_t quarantine;      /* The id of the one that it leaves, or 0. */
    struct purge *purge;
    bool tries_purge;
    bool was_deserted; /* Every proxy had left the server when the purge began. */
    bool is_empty;     /* Such a purge has ended, so no hint matters. */
};

static struct blocks *blocks_of(const struct sweep *sweep)
{
    return fleet_blocks(sweep->fleet);
}

static struct fleet_key claim_key(const struct sweep *sweep)
{
    return fleet_key(sweep->is_second ? "second-sweep" : "sweep",
                     fleet_item_id(sweep->fleet, sweep->debt.server,
                                   sweep->debt.replayed + sweep->debt.counts[DEBT_FLUSH_DONE]));
}

static void set_back(struct sweep *sweep, enum setback setback)
{
    sweep->setback = MAX(sweep->setback, setback);
}

static void add_located(struct located_list *list, struct located item)
{
    list->items = memory_grow(list->items, list->count, sizeof item);
    list->items[list->count++] = item;
}

/* Losses */

static bool forgets(const struct sweep *sweep)
{
    return cluster_config(sweep->fleet->recovery->cluster)->proxy.hint_overflow ==
           HINT_OVERFLOW_FORGET;
}

static void note_loss(struct sweep *sweep, uint64_t place, enum loss loss)
{
    if (sweep->fates == NULL || forgets(sweep))
        return;
    sweep->loss = MAX(sweep->loss, loss);
    quarantines_note_fate(sweep->fates, place, FATE_LOST);
}

/* If every proxy has left that server, no other will do better. */
static bool is_worth_waiting_for(const struct sweep *sweep, uint64_t place)
{
    return !sweep->is_impatient && !sweep->is_empty &&
           record_debt(&sweep->fleet->record, place).deserted_at == 0;
}

static void note_unreachable(struct sweep *sweep, uint64_t place)
{
    if (is_worth_waiting_for(sweep, place))
        set_back(sweep, SETBACK_BLOCKED);
    note_loss(sweep, place, LOSS_OF_REACH);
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
    if (outcome != OUTCOME_ANSWERED && message->server->shared_id == sweep->debt.server)
        set_back(sweep, SETBACK_FAILED);
    else if (outcome != OUTCOME_ANSWERED)
        note_unreachable(sweep, message->server->shared_id);
    count_done(sweep);
}

static void send_to(struct sweep *sweep, struct contact *contact, struct message *message,
                    message_callback *done)
{
    sweep->outstanding++;
    contact_send(contact, message, done, sweep);
}

static bool is_out_of_reach(const struct contact *place)
{
    return place->has_failed || (place->is_slow && place->server->state == SERVER_DOWN);
}

/* Returns NULL if the place is no use. */
static struct contact *find_place(const struct sweep *sweep, uint64_t id)
{
    struct contact *place = fleet_contact(sweep->fleet, id);
    return place != NULL && contact_is_member(place) && !is_out_of_reach(place) ? place : NULL;
}

static void ask_place(struct sweep *sweep, uint64_t id, enum verb verb, struct slice key,
                      message_callback *done)
{
    struct contact *place = find_place(sweep, id);
    if (place != NULL)
        send_to(sweep, place, own_classic(blocks_of(sweep), verb, key, 0, verb == VERB_INCR), done);
    else if (fleet_contact(sweep->fleet, id) != NULL)
        note_unreachable(sweep, id);
    else
        note_loss(sweep, id, LOSS_OF_RING);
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
    send_to(sweep, sweep->contact,
            own_classic(blocks_of(sweep), verb, slice_of(claim_key(sweep).text), CLAIM_SECONDS, 0),
            done);
}

/* Finding the journals */

static bool covers(const struct sweep *sweep, uint64_t server, uint64_t serial)
{
    return server == sweep->debt.server && serial > sweep->debt.replayed &&
           serial <= sweep->debt.counts[DEBT_OPENED];
}

/* Whether a journal of outages with that stamp may be on the server. */
static bool may_have_journal(const struct contact *place, const struct contact *absent,
                             uint64_t stamp)
{
    uint64_t deserted_at = contact_debt(place).deserted_at;
    return stamp != 0 && place != absent && place->membership != MEMBER_OF_VOTE &&
           (place->membership == MEMBER_OF_CURRENT_RING ||
            STAMP_GENERATION(stamp) != place->fleet->record.generation) &&
           (deserted_at == 0 || deserted_at >= stamp);
}

/* The gates may have outlasted it. */
static void note_lost_directory(struct sweep *sweep, uint64_t place)
{
    const struct debt *debt = &sweep->debt;
    note_loss(sweep, place, LOSS_OF_ITEM);
    for (uint64_t back = 0;
         back < MIN(debt->counts[DEBT_OPENED] - debt->replayed, RECORD_MOST_OPEN_OUTAGES); back++)
        ask_place(sweep, place, VERB_INCR,
                  FLEET_KEY("gate", fleet_item_id(sweep->fleet, debt->server,
                                                  debt->counts[DEBT_OPENED] - back)),
                  on_done);
}

static void on_directory(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct sweep *sweep = message->context;
    struct numbers directory = directory_parse(reply);
    uint64_t place = message->server->shared_id, opened_at = sweep->debt.opened_at;
    uint64_t stamp = directory.count > 0 ? directory.items[DIRECTORY_STAMP] : 0;
    if (outcome == OUTCOME_ANSWERED && (stamp == 0 || stamp >= opened_at))
        note_lost_directory(sweep, place);
    else if (outcome == OUTCOME_ANSWERED && directory.items[DIRECTORY_LAST_OUTAGE] >= opened_at)
        quarantines_note_fate(sweep->fates, place, FATE_PASSED_OVER);
    LISTINGS_EACH (listing, directory) {
        if (covers(sweep, listing[LISTING_SERVER], listing[LISTING_SERIAL]))
            add_located(&sweep->journals,
                        (struct located){place,
                                         fleet_item_id(sweep->fleet, sweep->debt.server,
                                                       listing[LISTING_SERIAL]),
                                         listing[LISTING_TOKEN]});
    }
    numbers_free(&directory);
    on_done(message, outcome, reply);
}

/* Those writes were outside the fleet's promise, so whatever is not found is done without. */
static void on_inherited_directory(struct message *message, enum outcome outcome,
                                   const struct reply *reply)
{
    struct sweep *sweep = message->context;
    const struct record *record = &sweep->fleet->record;
    struct numbers directory = directory_parse(reply);
    ARRAY_EACH (note, record->notes, record->note_count) {
        if (note->kind != NOTE_INHERITED || note->server != sweep->debt.server ||
            !slice_equal(message->key, slice_of(directory_key(sweep->fleet, note->value).text)))
            continue;
        LISTINGS_EACH (listing, directory) {
            uint64_t id =
                fleet_item_id_of(sweep->fleet, note->value, note->server, listing[LISTING_SERIAL]);
            if (listing[LISTING_SERVER] == note->server)
                add_located(&sweep->journals, (struct located){message->server->shared_id, id,
                                                               listing[LISTING_TOKEN]});
        }
    }
    numbers_free(&directory);
    count_done(sweep);
}

static void follow_note(struct sweep *sweep, const struct outage_note *note)
{
    struct fleet *fleet = sweep->fleet;
    if (note->kind == NOTE_ALL_LOST || note->kind >= NOTE_JOURNAL)
        sweep->knows_ring = false;
    if (note->kind == NOTE_ALL_LOST)
        note_loss(sweep, 0, LOSS_OF_RECORD);
    if (note->kind >= NOTE_JOURNAL)
        add_located(&sweep->journals,
                    (struct located){note->kind, fleet_item_id(fleet, note->server, note->serial),
                                     INDEX_TOKEN(note->value)});
    if (note->kind == NOTE_OPENED &&
        (sweep->debt.opened_at == 0 || note->value < sweep->debt.opened_at))
        sweep->debt.opened_at = note->value;
    CONTACTS_EACH (place, fleet) {
        if (note->kind == NOTE_INHERITED && place != sweep->contact &&
            find_place(sweep, place->server->shared_id) != NULL)
            ask_place(sweep, place->server->shared_id, VERB_GET,
                      slice_of(directory_key(fleet, note->value).text), on_inherited_directory);
    }
}

/* Of the steps of a change, only the switch puts another ring in force. */
static void note_ring_changes(struct sweep *sweep)
{
    const struct record *record = &sweep->fleet->record;
    uint64_t then = STAMP_GENERATION(sweep->debt.opened_at);
    bool may_have_switched =
        record->rings[RING_ANNOUNCED].id == 0 && record->rings[RING_FIRST_FORMER].id != 0;
    sweep->knows_ring &= then + !may_have_switched >= record->generation;
    ARRAY_EACH (debt, record->debts, then != 0 ? record->debt_count : 0) {
        if (debt->server > UINT32_MAX && debt->counts[DEBT_LEFT] > then + 1 &&
            !record_has_server(record, debt->server))
            note_loss(sweep, 0, LOSS_OF_RING);
    }
}

static void list_journals(struct sweep *sweep)
{
    struct fleet *fleet = sweep->fleet;
    const struct record *record = &fleet->record;
    sweep->fates = quarantine_create(0, fleet->rings[RING_CURRENT]);
    sweep->knows_ring = fleet->followed == record->generation;
    ARRAY_EACH (note, record->notes, record->note_count) {
        if (covers(sweep, note->server, note->serial))
            follow_note(sweep, note);
    }
    note_ring_changes(sweep);
    CONTACTS_EACH (place, fleet) {
        struct debt debt = contact_debt(place);
        if (debt.counts[DEBT_OPENED] > debt.replayed)
            quarantines_note_fate(sweep->fates, debt.server, FATE_PASSED_OVER);
        if (may_have_journal(place, sweep->contact, sweep->debt.opened_at))
            ask_place(sweep, debt.server, VERB_GET,
                      slice_of(directory_key(fleet, sweep->origin).text), on_directory);
    }
}

/* Reading the journals */

static struct slice value_or_loss(struct sweep *sweep, const struct message *message,
                                  enum outcome outcome, const struct reply *reply)
{
    if (reply != NULL && reply->kind == REPLY_VALUE)
        return reply_value(reply);
    if (outcome == OUTCOME_ANSWERED)
        note_loss(sweep, message->server->shared_id, LOSS_OF_ITEM);
    return SLICE("");
}

static void check_token(struct sweep *sweep, const struct message *message, uint64_t token)
{
    ARRAY_EACH (journal, sweep->journals.items, sweep->journals.count) {
        if (journal->place == message->server->shared_id && journal->token != token &&
            slice_equal(message->key, FLEET_KEY("index", journal->id)))
            note_loss(sweep, journal->place, LOSS_OF_ITEM);
    }
}

static void on_index(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct sweep *sweep = message->context;
    uint64_t place = message->server->shared_id;
    struct slice index = value_or_loss(sweep, message, outcome, reply);
    if (outcome == OUTCOME_ANSWERED)
        check_token(sweep, message, journal_take_index_token(&index));
    for (uint64_t id; journal_take_segment(&index, &id);)
        add_located(&sweep->segments, (struct located){place, id});
    if (index.length > 0)
        note_loss(sweep, place, LOSS_OF_ITEM);
    on_done(message, outcome, reply);
}

static void shut_gates(struct sweep *sweep)
{
    ARRAY_EACH (journal, sweep->journals.items, sweep->journals.count) {
        ask_place(sweep, journal->place, VERB_INCR, FLEET_KEY("gate", journal->id), on_done);
        ask_place(sweep, journal->place, VERB_GET, FLEET_KEY("index", journal->id), on_index);
    }
}

static void on_segment(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct sweep *sweep = message->context;
    struct slice value = value_or_loss(sweep, message, outcome, reply);
    char *bytes = memory_string(value);
    sweep->fetched[sweep->fetched_count++] =
        (struct fetched){message->server->shared_id, bytes, {bytes, value.length}};
    on_done(message, outcome, reply);
}

static void fetch_segments(struct sweep *sweep)
{
    for (size_t count = 0;
         count < SEGMENTS_AT_ONCE && sweep->segments_asked < sweep->segments.count; count++) {
        const struct located *segment = &sweep->segments.items[sweep->segments_asked++];
        ask_place(sweep, segment->place, VERB_GET, FLEET_KEY("segment", segment->id), on_segment);
    }
}

/* Deleting */

/* A server that does not take base64 keys has no such item. */
static void on_deleted(struct message *message, enum outcome outcome, const struct reply *reply)
{
    if (reply != NULL && reply_is(reply, REPLY_ERRORS) &&
        (!message->has_binary_key || !server_is_known(message->server) ||
         server_has(message->server, FEATURE_META_SET)))
        set_back(message->context, SETBACK_FAILED);
    on_done(message, outcome, reply);
}

static bool is_replica(const struct contact *place, struct slice key)
{
    struct holders holders;
    const struct pool_config *pool = place->fleet->vote.pool;
    holders_find(&holders, place->fleet->recovery->cluster->topology,
                 pool->listen.count > 0 ? pool->scope : SCOPE_SHARED, key);
    const struct holder *holder = holders_get(&holders, place->server);
    return holder != NULL && holder->role == ROLE_REPLICA;
}

static void delete_on_server(struct sweep *sweep, struct slice key)
{
    struct message *notes[2];
    size_t count =
        backlog_note_deletion(blocks_of(sweep), sweep->fleet->recovery->cluster->topology,
                              sweep->contact->server, key, notes);
    for (size_t index = 0; index < count; index++)
        send_to(sweep, sweep->contact, notes[index], on_done);
    send_to(sweep, sweep->contact, own_delete(blocks_of(sweep), key), on_deleted);
}

static void delete_keys(struct sweep *sweep)
{
    for (size_t end = sweep->keys + KEYS_AT_ONCE; sweep->keys < end && sweep->fetched_count > 0;) {
        struct fetched *fetched = &sweep->fetched[sweep->fetched_count - 1];
        struct contact *place = find_place(sweep, fetched->place);
        for (struct slice key; sweep->keys < end && journal_take_hint(&fetched->rest, &key);
             sweep->keys++) {
            delete_on_server(sweep, key);
            if (place != NULL && !is_replica(place, key))
                send_to(sweep, place, own_delete(blocks_of(sweep), key), on_deleted);
        }
        if (sweep->keys == end)
            return;
        if (fetched->rest.length > 0 || place == NULL)
            note_loss(sweep, fetched->place, LOSS_OF_ITEM);
        free(fetched->bytes);
        sweep->fetched_count--;
    }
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
    sweep->loss = LOSS_OF_FLUSH;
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
        sweep->is_empty = sweep->was_deserted;
        if (sweep->is_empty)
            sweep->debt.counts[DEBT_OPENED] = contact_debt(sweep->contact).counts[DEBT_OPENED];
    } else if (result->status == PURGE_FAILED) {
        set_back(sweep, SETBACK_FAILED);
    } else if (is_vital(sweep) && !forgets(sweep) &&
               server_tells_age(server, sweep->fleet->vote.pool)) {
        replace_flush_by_quarantine(sweep);
    } else if (is_vital(sweep) && !forgets(sweep)) {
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

static void propose_quarantine(struct sweep *sweep)
{
    struct quarantine *found = sweep->fates;
    sweep->fates = NULL;
    if (!sweep->knows_ring || sweep->loss >= LOSS_OF_RING) {
        quarantine_free(found);
        found = quarantine_create(0, (struct ring){0});
    }
    sweep->outstanding++;
    sweep->quarantine = quarantines_propose(sweep->contact, found, sweep->loss, on_done, sweep);
}

static void settle(struct sweep *sweep)
{
    const uint64_t *counts = sweep->debt.counts;
    sweep->quarantine = sweep->is_empty ? 0 : sweep->debt.quarantine;
    if (counts[DEBT_OPENED] > sweep->debt.replayed) {
        sweep->outstanding++;
        directory_note_outage(sweep->contact, sweep->sealed_stamp, on_noted, sweep);
    }
    if (sweep->loss != LOSS_NONE && !sweep->is_empty)
        propose_quarantine(sweep);
    if (counts[DEBT_FLUSH_OWED] > counts[DEBT_FLUSH_DONE] && !sweep->tries_purge) {
        send_to(sweep, sweep->contact,
                own_classic(blocks_of(sweep), VERB_FLUSH_ALL, SLICE(""), 0, 0), on_flushed);
        claim(sweep, VERB_ADD, on_done);
    }
}

/* Ending */

static void expire(struct sweep *sweep, const struct located_list *list, const char *kind)
{
    ARRAY_EACH (item, list->items, list->count) {
        struct contact *place = find_place(sweep, item->place);
        if (place != NULL)
            contact_ask(place, VERB_TOUCH, FLEET_KEY(kind, item->id), SWEPT_JOURNAL_SECONDS, NULL,
                        NULL);
    }
}

/*
 * With replicas, a copy that no hint names any more also passes for a stand-in's in the outage of
 * another replica, if its gate is older. Proxies may still write to that replica while its outage
 * is young, which would leave the copy behind. So such an outage gives way to a new one.
 */
static void seal_young_outages(struct fleet *fleet)
{
    struct record *record = &fleet->record;
    CONTACTS_EACH (other, fleet) {
        struct debt debt = contact_debt(other);
        if (!debt_takes_hints(debt) || debt.deserted_at != 0)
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
    if (sweep->loss != LOSS_NONE && fleet->recovery->cluster->topology->has_replicas)
        seal_young_outages(fleet);
    if (sweep->loss != LOSS_NONE)
        doubts_raise(contact);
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
                 sweep->quarantine != 0 && sweep->loss != LOSS_NONE);
    counters_add(fleet->recovery->counters, COUNTER_HINTS_REPAIRED, sweep->keys);
    if (contact->monitor->is_ejected)
        contact->monitor->repair.repaired_keys += sweep->keys;
    else if (sweep->keys > 0)
        log_limited(LOG_INFO,
                    "fleet %s: another proxy wrote past server %s; %zu hinted keys deleted",
                    fleet_name(fleet), contact->server->address.text, sweep->keys);
    /* If no other proxy has done better this time, none will the next. */
    contact->blocked_since *= sweep->loss == LOSS_OF_REACH;
    contact->swept = debt->counts[DEBT_OPENED];
    expire(sweep, &sweep->journals, "gate");
    expire(sweep, &sweep->journals, "index");
    expire(sweep, &sweep->segments, "segment");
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
    ARRAY_EACH (fetched, sweep->fetched, sweep->fetched_count)
        free(fetched->bytes);
    task_cancel(&sweep->task);
    list_remove(&sweep->node);
    quarantine_free(sweep->fates);
    free(sweep->journals.items);
    free(sweep->segments.items);
    free(sweep);
}

/* The course of a sweep */

/* Another proxy may have done the work meanwhile, and doing it again would cost hits. */
static bool is_outdated(const struct sweep *sweep)
{
    const struct debt *then = &sweep->debt;
    struct debt now = contact_debt(sweep->contact);
    return sweep->fleet->record.origin != sweep->origin || !addresses_allow_sweep(sweep->contact) ||
           now.counts[DEBT_FLUSH_DONE] != then->counts[DEBT_FLUSH_DONE] ||
           now.replayed != then->replayed ||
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
    return sweep->is_empty && (!quarantines_are_noticed(sweep->contact) ||
                               (sweep->loss > LOSS_OF_ITEM &&
                                clock_milliseconds() - sweep->sealed_at < FLEET_NOTICE_MS));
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
        list_journals(sweep);
        return SWEEP_LISTING;
    }
    if (sweep->stage == SWEEP_LISTING) {
        shut_gates(sweep);
        return SWEEP_SHUTTING;
    }
    if (sweep->fetched_count > 0) {
        delete_keys(sweep);
        return SWEEP_DELETING;
    }
    if (sweep->segments_asked < sweep->segments.count) {
        fetch_segments(sweep);
        return SWEEP_FETCHING;
    }
    if (must_await_notice(sweep)) {
        await_round(sweep);
        return sweep->stage;
    }
    settle(sweep);
    return SWEEP_SETTLING;
}

static void advance(struct task *task)
{
    struct sweep *sweep = CONTAINER_OF(task, struct sweep, task);
    while (sweep->outstanding == 0) {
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

/*
 * A proxy that is sure to be blocked must not take the claim from one that may not be. It tries the
 * servers that block it again instead, since their failures may be over.
 */
static bool retry_blocking_places(const struct sweep *sweep, uint64_t now)
{
    bool is_blocked = false;
    CONTACTS_EACH (place, sweep->fleet) {
        if (!is_out_of_reach(place) ||
            !may_have_journal(place, sweep->contact, sweep->debt.opened_at) ||
            !is_worth_waiting_for(sweep, place->server->shared_id))
            continue;
        is_blocked = true;
        if (!place->copy.is_busy && now - place->copy.sent_at >= SHORTEST_OUTAGE_MS)
            copy_sync(place);
    }
    return is_blocked;
}

/*
 * A proxy that is killed or paused keeps its claim for seconds, and the server would leave service
 * for all. So one more may sweep an outage that is young, and has few hints.
 */
static bool doubts_first_sweep(const struct sweep *sweep, uint64_t now)
{
    const struct contact *contact = sweep->contact;
    return contact->claim_seen_at != 0 && !contact->monitor->is_ejected &&
           now - contact->claim_seen_at >=
               SECOND_SWEEP_MS + 2 * sweep->fleet->recovery->sweep_time &&
           sweep->debt.counts[DEBT_FLUSH_OWED] <= sweep->debt.counts[DEBT_FLUSH_DONE] &&
           !needs_purge(sweep);
}

/* A server that is in use here must not become overdue meanwhile. */
static void start(struct contact *contact, uint64_t now)
{
    struct fleet *fleet = contact->fleet;
    uint64_t patience =
        (contact->monitor->phase == PHASE_SERVING ? LEASE_MS / 2 : BLOCKED_PATIENCE_MS) +
        2 * fleet->recovery->sweep_time;
    struct sweep model = {.task.run = advance,
                          .fleet = fleet,
                          .contact = contact,
                          .origin = fleet->record.origin,
                          .debt = contact_debt(contact)};
    model.is_impatient = contact->blocked_since != 0 && now - contact->blocked_since >= patience;
    model.is_second = doubts_first_sweep(&model, now);
    if (retry_blocking_places(&model, now)) {
        contact->blocked_since = contact->blocked_since != 0 ? contact->blocked_since : now;
        fleet_wake(fleet, SHORTEST_OUTAGE_MS / 2);
        return;
    }
    contact->sweep = memcpy(memory_zeroed(1, sizeof model), &model, sizeof model);
    list_append(&fleet->sweeps, &contact->sweep->node);
    claim(contact->sweep, VERB_ADD, on_claimed);
}

static bool is_due(const struct contact *contact, uint64_t now)
{
    const struct monitor *monitor = contact->monitor;
    if (contact->sweep != NULL || now < contact->next_sweep || !contact_is_member(contact) ||
        contact->challenged_at != 0 || !quarantines_are_in_force(contact))
        return false;
    if (monitor->phase == PHASE_SERVING)
        return now - contact->debt.owed_since >= SHORTEST_OUTAGE_MS;
    return monitor->phase == PHASE_REPAIRING &&
           now - contact->view.confirmed_at >= SHORTEST_OWN_OUTAGE_MS &&
           (!monitor->is_ejected || now - monitor->answered_at >= THAW_MS);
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

void sweeps_start(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    LIST_EACH (node, &fleet->sweeps)
        continue_sweep(CONTAINER_OF(node, struct sweep, node), now);
    CONTACTS_EACH (contact, fleet) {
        struct debt debt = contact_debt(contact);
        /* Only an outage that no proxy at all has been able to sweep counts as lost. */
        if (contact->swept != debt.replayed || contact->is_slow || !debt_is_owed(debt))
            contact->blocked_since = 0;
        if (contact->swept != debt.replayed || !debt_is_behind(debt))
            contact->claim_seen_at = 0;
        contact->swept = debt.replayed;
        /* A proxy that is blocked loses patience if one that is not waits for its next round. */
        if (debt_is_behind(debt) && contact->debt.owed_since == fleet->round.began)
            fleet_wake(fleet, SHORTEST_OUTAGE_MS);
        if (!debt_is_behind(debt) || !is_due(contact, now) || !addresses_allow_sweep(contact))
            continue;
        /* Its copy of the record may show that it is owed more. */
        if (contact->is_slow ||
            now - contact->copy.answered_at >= SECOND_MS + fleet_patience(fleet)) {
            copy_sync(contact);
            fleet_wake(fleet, contact->is_slow ? RETRY_MS : COPY_WAIT_MS);
        } else {
            start(contact, now);
        }
    }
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
