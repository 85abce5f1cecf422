#include "fleet/replay.h"

#include <stdlib.h>

#include "backend/backlog.h"
#include "backend/own_commands.h"
#include "cluster/holders.h"
#include "fleet/copy.h"
#include "fleet/directory.h"

#define KEYS_AT_ONCE 512
#define RETRY_MS 200

static struct blocks *blocks_of(const struct replay *replay)
{
    return fleet_blocks(replay->fleet);
}

static void add_located(struct located_list *list, struct located item)
{
    list->items = memory_grow(list->items, list->count, sizeof item);
    list->items[list->count++] = item;
}

/* Losses */

bool replay_forgets(const struct replay *replay)
{
    return cluster_config(replay->fleet->recovery->cluster)->proxy.hint_overflow ==
           HINT_OVERFLOW_FORGET;
}

static void note_loss(struct replay *replay, uint64_t place, enum loss loss)
{
    if (replay->fates == NULL || replay_forgets(replay))
        return;
    replay->loss = MAX(replay->loss, loss);
    quarantines_note_fate(replay->fates, place, FATE_LOST);
}

/*
 * If every proxy has left that server, no other will do better. But it may be returning too; and if
 * the others have lately reached it, they may have left only because its own sweep was overdue.
 * Each sweep that is given up can leave one more outage open, and too many of those cost a flush.
 */
static bool is_worth_waiting_for(const struct replay *replay, const struct contact *place)
{
    uint64_t open_outages = replay->debt.counts[DEBT_OPENED] - replay->debt.replayed;
    return !replay->is_empty && open_outages <= RECORD_MOST_OPEN_OUTAGES / 2 &&
           (replay->awaits_returns || !debt_is_left_by_all(contact_debt(place)) ||
            clock_milliseconds() < place->debt.wary_until);
}

/* A server that fails during the replay is not among those that it has lost patience with. */
static void note_unreachable(struct replay *replay, uint64_t place, bool has_just_failed)
{
    const struct contact *contact = fleet_contact(replay->fleet, place);
    bool is_patient = !replay->is_impatient || has_just_failed;
    if (contact == NULL || (is_patient && is_worth_waiting_for(replay, contact)))
        replay->is_blocked = true;
    note_loss(replay, place, LOSS_OF_REACH);
}

/* Messages */

static void count_done(struct replay *replay)
{
    if (--replay->outstanding == 0)
        loop_defer(replay->fleet->recovery->loop, replay->task);
}

static void on_done(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct replay *replay = message->context;
    if (outcome != OUTCOME_ANSWERED && message->server->shared_id == replay->debt.server)
        replay->has_failed = true;
    else if (outcome != OUTCOME_ANSWERED)
        note_unreachable(replay, message->server->shared_id, true);
    count_done(replay);
}

static void send_to(struct replay *replay, struct contact *contact, struct message *message,
                    message_callback *done)
{
    replay->outstanding++;
    contact_send(contact, message, done, replay);
}

static bool is_out_of_reach(const struct contact *place)
{
    return place->has_failed || (place->is_slow && place->server->state == SERVER_DOWN);
}

/* Returns NULL if the place is no use. */
static struct contact *find_place(const struct replay *replay, uint64_t id)
{
    struct contact *place = fleet_contact(replay->fleet, id);
    return place != NULL && contact_is_member(place) && !is_out_of_reach(place) ? place : NULL;
}

static void ask_place(struct replay *replay, uint64_t id, enum verb verb, struct slice key,
                      message_callback *done)
{
    struct contact *place = find_place(replay, id);
    if (place != NULL)
        send_to(replay, place, own_classic(blocks_of(replay), verb, key, 0, verb == VERB_INCR),
                done);
    else if (fleet_contact(replay->fleet, id) != NULL)
        note_unreachable(replay, id, false);
    else
        note_loss(replay, id, LOSS_OF_RING);
}

/* Finding the journals */

static bool covers(const struct replay *replay, uint64_t server, uint64_t serial)
{
    return server == replay->debt.server && serial > replay->debt.replayed &&
           serial <= replay->debt.counts[DEBT_OPENED];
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
static void note_lost_directory(struct replay *replay, uint64_t place)
{
    const struct debt *debt = &replay->debt;
    note_loss(replay, place, LOSS_OF_ITEM);
    for (uint64_t back = 0;
         back < MIN(debt->counts[DEBT_OPENED] - debt->replayed, RECORD_MOST_OPEN_OUTAGES); back++)
        ask_place(replay, place, VERB_INCR,
                  FLEET_KEY("gate", fleet_item_id(replay->fleet, debt->server,
                                                  debt->counts[DEBT_OPENED] - back)),
                  on_done);
}

static void on_directory(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct replay *replay = message->context;
    struct numbers directory = directory_parse(reply);
    uint64_t place = message->server->shared_id, opened_at = replay->debt.opened_at;
    uint64_t stamp = directory.count > 0 ? directory.items[DIRECTORY_STAMP] : 0;
    if (outcome == OUTCOME_ANSWERED && (stamp == 0 || stamp >= opened_at))
        note_lost_directory(replay, place);
    else if (outcome == OUTCOME_ANSWERED && directory.items[DIRECTORY_LAST_OUTAGE] >= opened_at)
        quarantines_note_fate(replay->fates, place, FATE_PASSED_OVER);
    LISTINGS_EACH (listing, directory) {
        if (covers(replay, listing[LISTING_SERVER], listing[LISTING_SERIAL]))
            add_located(&replay->journals,
                        (struct located){place,
                                         fleet_item_id(replay->fleet, replay->debt.server,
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
    struct replay *replay = message->context;
    const struct record *record = &replay->fleet->record;
    struct numbers directory = directory_parse(reply);
    ARRAY_EACH (note, record->notes, record->note_count) {
        if (note->kind != NOTE_INHERITED || note->server != replay->debt.server ||
            !slice_equal(message->key, slice_of(directory_key(replay->fleet, note->value).text)))
            continue;
        LISTINGS_EACH (listing, directory) {
            uint64_t id =
                fleet_item_id_of(replay->fleet, note->value, note->server, listing[LISTING_SERIAL]);
            if (listing[LISTING_SERVER] == note->server)
                add_located(&replay->journals, (struct located){message->server->shared_id, id,
                                                                listing[LISTING_TOKEN]});
        }
    }
    numbers_free(&directory);
    count_done(replay);
}

static void follow_note(struct replay *replay, const struct outage_note *note)
{
    struct fleet *fleet = replay->fleet;
    if (note->kind == NOTE_ALL_LOST || note->kind >= NOTE_JOURNAL)
        replay->knows_ring = false;
    if (note->kind == NOTE_ALL_LOST)
        note_loss(replay, 0, LOSS_OF_RECORD);
    if (note->kind >= NOTE_JOURNAL)
        add_located(&replay->journals,
                    (struct located){note->kind, fleet_item_id(fleet, note->server, note->serial),
                                     INDEX_TOKEN(note->value)});
    if (note->kind == NOTE_OPENED &&
        (replay->debt.opened_at == 0 || note->value < replay->debt.opened_at))
        replay->debt.opened_at = note->value;
    CONTACTS_EACH (place, fleet) {
        if (note->kind == NOTE_INHERITED && place != replay->contact &&
            find_place(replay, place->server->shared_id) != NULL)
            ask_place(replay, place->server->shared_id, VERB_GET,
                      slice_of(directory_key(fleet, note->value).text), on_inherited_directory);
    }
}

/*
 * Of the steps of a change, only the switch puts another ring in force. Until that has settled, a
 * write that was routed before it can leave its hint in an outage that was opened after it.
 */
static void note_ring_changes(struct replay *replay)
{
    const struct record *record = &replay->fleet->record;
    uint64_t then = STAMP_GENERATION(replay->debt.opened_at);
    bool may_have_switched =
        record->rings[RING_ANNOUNCED].id == 0 && record->rings[RING_FIRST_FORMER].id != 0;
    bool is_after_switch =
        replay->fleet->is_settled && replay->debt.opened_at > replay->fleet->settled_stamp;
    replay->knows_ring &= may_have_switched ? is_after_switch : then + 1 >= record->generation;
    ARRAY_EACH (debt, record->debts, then != 0 ? record->debt_count : 0) {
        if (debt->server > UINT32_MAX && debt->counts[DEBT_LEFT] > then + 1 &&
            !record_has_server(record, debt->server))
            note_loss(replay, 0, LOSS_OF_RING);
    }
}

static void list_journals(struct replay *replay)
{
    struct fleet *fleet = replay->fleet;
    const struct record *record = &fleet->record;
    replay->fates = quarantine_create(0, fleet->rings[RING_CURRENT]);
    replay->knows_ring = fleet->followed == record->generation;
    ARRAY_EACH (note, record->notes, record->note_count) {
        if (covers(replay, note->server, note->serial))
            follow_note(replay, note);
    }
    note_ring_changes(replay);
    CONTACTS_EACH (place, fleet) {
        struct debt debt = contact_debt(place);
        if (debt.counts[DEBT_OPENED] > debt.replayed)
            quarantines_note_fate(replay->fates, debt.server, FATE_PASSED_OVER);
        if (may_have_journal(place, replay->contact, replay->debt.opened_at))
            ask_place(replay, debt.server, VERB_GET,
                      slice_of(directory_key(fleet, replay->origin).text), on_directory);
    }
}

/* Reading the journals */

static struct slice value_or_loss(struct replay *replay, const struct message *message,
                                  enum outcome outcome, const struct reply *reply)
{
    if (reply != NULL && reply->kind == REPLY_VALUE)
        return reply_value(reply);
    if (outcome == OUTCOME_ANSWERED)
        note_loss(replay, message->server->shared_id, LOSS_OF_ITEM);
    return SLICE("");
}

static void check_token(struct replay *replay, const struct message *message, uint64_t token)
{
    ARRAY_EACH (journal, replay->journals.items, replay->journals.count) {
        if (journal->place == message->server->shared_id && journal->token != token &&
            slice_equal(message->key, FLEET_KEY("index", journal->id)))
            note_loss(replay, journal->place, LOSS_OF_ITEM);
    }
}

static void on_index(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct replay *replay = message->context;
    uint64_t place = message->server->shared_id;
    struct slice index = value_or_loss(replay, message, outcome, reply);
    if (outcome == OUTCOME_ANSWERED)
        check_token(replay, message, journal_take_index_token(&index));
    for (uint64_t id; journal_take_segment(&index, &id);)
        add_located(&replay->segments, (struct located){place, id});
    if (index.length > 0)
        note_loss(replay, place, LOSS_OF_ITEM);
    on_done(message, outcome, reply);
}

static void shut_gates(struct replay *replay)
{
    ARRAY_EACH (journal, replay->journals.items, replay->journals.count) {
        ask_place(replay, journal->place, VERB_INCR, FLEET_KEY("gate", journal->id), on_done);
        ask_place(replay, journal->place, VERB_GET, FLEET_KEY("index", journal->id), on_index);
    }
}

static void on_segment(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct replay *replay = message->context;
    struct slice value = value_or_loss(replay, message, outcome, reply);
    char *bytes = memory_string(value);
    replay->fetched[replay->fetched_count++] =
        (struct fetched){message->server->shared_id, bytes, {bytes, value.length}};
    on_done(message, outcome, reply);
}

static void fetch_segments(struct replay *replay)
{
    for (size_t count = 0;
         count < SEGMENTS_AT_ONCE && replay->segments_asked < replay->segments.count; count++) {
        const struct located *segment = &replay->segments.items[replay->segments_asked++];
        ask_place(replay, segment->place, VERB_GET, FLEET_KEY("segment", segment->id), on_segment);
    }
}

/* Deleting */

/* A server that does not take base64 keys has no such item. */
static void on_deleted(struct message *message, enum outcome outcome, const struct reply *reply)
{
    if (reply != NULL && reply_is(reply, REPLY_ERRORS) &&
        (!message->has_binary_key || !server_is_known(message->server) ||
         server_has(message->server, FEATURE_META_SET)))
        ((struct replay *)message->context)->has_failed = true;
    on_done(message, outcome, reply);
}

static bool is_replica(const struct contact *place, struct slice key)
{
    struct holders holders;
    const struct pool_config *pool = place->fleet->vote.pool;
    holders_find(&holders, place->fleet->recovery->cluster->topology,
                 pool->listen.count > 0 || pool->is_only_mirror ? pool->scope : SCOPE_SHARED, key);
    const struct holder *holder = holders_get(&holders, place->server);
    return holder != NULL && holder->role == ROLE_REPLICA;
}

static void delete_on_server(struct replay *replay, struct slice key)
{
    struct message *notes[2];
    size_t count =
        backlog_note_deletion(blocks_of(replay), replay->fleet->recovery->cluster->topology,
                              replay->contact->server, key, notes);
    for (size_t index = 0; index < count; index++)
        send_to(replay, replay->contact, notes[index], on_done);
    send_to(replay, replay->contact, own_delete(blocks_of(replay), key), on_deleted);
}

static void delete_keys(struct replay *replay)
{
    for (size_t end = replay->keys + KEYS_AT_ONCE;
         replay->keys < end && replay->fetched_count > 0;) {
        struct fetched *fetched = &replay->fetched[replay->fetched_count - 1];
        struct contact *place = find_place(replay, fetched->place);
        for (struct slice key; replay->keys < end && journal_take_hint(&fetched->rest, &key);
             replay->keys++) {
            delete_on_server(replay, key);
            if (place != NULL && !is_replica(place, key))
                send_to(replay, place, own_delete(blocks_of(replay), key), on_deleted);
        }
        if (replay->keys == end)
            return;
        if (fetched->rest.length > 0 || place == NULL)
            note_loss(replay, fetched->place, LOSS_OF_ITEM);
        free(fetched->bytes);
        replay->fetched_count--;
    }
}

/* Interface */

struct blockage replay_retry_blocking_places(const struct replay *replay, uint64_t now)
{
    struct blockage blockage = {.is_ours_alone = true};
    CONTACTS_EACH (place, replay->fleet) {
        if (!is_out_of_reach(place) ||
            !may_have_journal(place, replay->contact, replay->debt.opened_at) ||
            !is_worth_waiting_for(replay, place))
            continue;
        blockage.places++;
        blockage.is_ours_alone &= now < place->debt.wary_until;
        if (!place->copy.is_busy && now - place->copy.sent_at >= RETRY_MS)
            copy_sync(place);
    }
    return blockage;
}

bool replay_step(struct replay *replay)
{
    static void (*const steps[])(struct replay *) = {
        [REPLAY_LISTING] = list_journals,
        [REPLAY_SHUTTING] = shut_gates,
        [REPLAY_FETCHING] = fetch_segments,
        [REPLAY_DELETING] = delete_keys,
    };
    if (replay->stage < REPLAY_SHUTTING)
        replay->stage++;
    else if (replay->fetched_count > 0)
        replay->stage = REPLAY_DELETING;
    else if (replay->segments_asked < replay->segments.count)
        replay->stage = REPLAY_FETCHING;
    else
        return false;
    steps[replay->stage](replay);
    return true;
}

struct quarantine *replay_take_doubted_keys(struct replay *replay)
{
    if (!replay->knows_ring || replay->loss >= LOSS_OF_RING)
        return quarantine_create(0, (struct ring){0});
    struct quarantine *fates = replay->fates;
    replay->fates = NULL;
    return fates;
}

static void expire(struct replay *replay, const struct located_list *list, const char *kind)
{
    ARRAY_EACH (item, list->items, list->count) {
        struct contact *place = find_place(replay, item->place);
        if (place != NULL)
            contact_ask(place, VERB_TOUCH, FLEET_KEY(kind, item->id), SPENT_JOURNAL_SECONDS, NULL,
                        NULL);
    }
}

void replay_expire_journals(struct replay *replay)
{
    expire(replay, &replay->journals, "gate");
    expire(replay, &replay->journals, "index");
    expire(replay, &replay->segments, "segment");
}

void replay_free(struct replay *replay)
{
    ARRAY_EACH (fetched, replay->fetched, replay->fetched_count)
        free(fetched->bytes);
    quarantine_free(replay->fates);
    free(replay->journals.items);
    free(replay->segments.items);
}
