#include "fleet/opening.h"

#include "backend/own_commands.h"
#include "fleet/doubts.h"

#define UNCONFIRMED_GATE_SECONDS 10
#define NEW_PLACE_SPACING_MS 200

static uint64_t outage_id(const struct contact *absent, uint64_t serial)
{
    return fleet_item_id(absent->fleet, absent->server->shared_id, serial);
}

/* The sooner an outage is opened, the sooner values may live long on the stand-ins. */
static bool has_just_failed(struct contact *contact)
{
    const struct monitor *monitor = contact->monitor;
    bool is_news = contact->server->ejections != contact->ejections_seen;
    contact->ejections_seen = contact->server->ejections;
    return is_news && monitor->has_alternatives &&
           (monitor->phase == PHASE_WAITING || monitor->phase == PHASE_PROBING);
}

static bool needs_outage(struct contact *contact, struct debt debt)
{
    struct outage_wants wants = outages_wants(&contact->server->outages, &contact->view,
                                              (struct outage_wants){.journal = true});
    bool is_open = debt_takes_hints(debt);
    bool is_due =
        has_just_failed(contact) || (contact->was_missed && contact->copy.first_answered_at == 0);
    contact->was_missed = false;
    /* The workers are using that stand-in, so it gets another chance at once. */
    struct contact *place = wants.journal ? fleet_contact(contact->fleet, wants.place) : NULL;
    if (place != NULL && place->server->state == SERVER_UP && place->creations == 0)
        place->is_slow = false;
    contact->needs_new_place = is_open && !wants.is_spent;
    if (!contact->needs_new_place)
        return wants.journal || (is_due && !is_open);
    return wants.journal && clock_milliseconds() - contact->opened_at >= NEW_PLACE_SPACING_MS;
}

static void on_created(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct contact *place = message->context;
    place->has_journals &= reply != NULL && !reply_is(reply, REPLY_ERRORS);
    if (outcome == OUTCOME_ANSWERED) {
        place->is_slow = false;
        place->fleet->round.progress_at = clock_milliseconds();
    }
    if (--place->creations == 0)
        loop_defer(place->fleet->recovery->loop, &place->fleet->round.advance);
}

/* Another proxy may have created the item first, so its token is read back. */
static void on_token_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct contact *place = message->context;
    bool is_gate = place->tokens_read % 2 == 1;
    struct slice value =
        reply != NULL && reply->kind == REPLY_VALUE ? reply_value(reply) : SLICE("");
    uint64_t token = is_gate ? journal_gate_token(value) : journal_take_index_token(&value);
    place->created[place->tokens_read++ / 2].tokens |= is_gate ? token << TOKEN_BITS : token;
    place->has_journals &= token != 0;
    on_created(message, outcome, reply);
}

static void create_item(struct contact *place, struct slice key, int32_t seconds,
                        struct slice value)
{
    struct blocks *blocks = fleet_blocks(place->fleet);
    place->creations += 2;
    contact_send(place, own_store(blocks, VERB_ADD, key, seconds, 0, value), on_created, place);
    contact_send(place, own_classic(blocks, VERB_GET, key, 0, 0), on_token_read, place);
}

static bool needs_journal(const struct contact *absent, const struct contact *place)
{
    ARRAY_EACH (known, absent->view.places,
                absent->needs_new_place ? absent->view.place_count : 0) {
        if (known->server == place->server->shared_id)
            return false;
    }
    return absent->opening != 0;
}

static void create_journals(struct contact *place, size_t count)
{
    const struct fleet *fleet = place->fleet;
    uint64_t token =
        INDEX_TOKEN(hash_mix(fleet->recovery->cluster->seed + fleet->round.number)) | 1;
    char text[SEGMENT_NAME_LENGTH + 3];
    place->created = memory_resize(place->created, count, sizeof *place->created);
    place->created_count = place->tokens_read = 0;
    CONTACTS_EACH (absent, fleet) {
        if (!needs_journal(absent, place))
            continue;
        uint64_t id = outage_id(absent, absent->opening);
        place->created[place->created_count++] = (struct journal_place){
            absent->server->shared_id, absent->opening, .place = place->server->shared_id};
        create_item(place, FLEET_KEY("index", id), JOURNAL_SECONDS,
                    slice_between(text, journal_put_segment(text, token)));
        create_item(place, FLEET_KEY("gate", id), UNCONFIRMED_GATE_SECONDS,
                    slice_between(text, journal_put_gate(text, token)));
    }
}

bool opening_begin(struct fleet *fleet)
{
    size_t count = 0;
    CONTACTS_EACH (absent, fleet) {
        struct debt debt = contact_debt(absent);
        bool opens = absent->membership != MEMBER_OF_VOTE && needs_outage(absent, debt);
        uint64_t latest = MAX(debt.counts[DEBT_OPENED], debt.counts[DEBT_CLOSED]);
        absent->opening = opens ? latest + !absent->needs_new_place : 0;
        count += opens;
    }
    CONTACTS_EACH (place, fleet) {
        place->has_journals = place->is_asked =
            count > 0 && contact_is_member(place) && !place->is_slow && place->creations == 0 &&
            place->server->state != SERVER_DOWN && place->opening == 0;
        if (place->is_asked)
            create_journals(place, count);
    }
    return count > 0;
}

static bool is_place(const struct contact *contact)
{
    return contact->has_journals && contact->creations == 0;
}

static bool has_useful_place(const struct contact *absent)
{
    CONTACTS_EACH (place, absent->fleet) {
        ARRAY_EACH (journal, place->created, is_place(place) ? place->created_count : 0) {
            if (journal->server == absent->server->shared_id)
                return true;
        }
    }
    return false;
}

static void open_outage(struct contact *absent)
{
    struct fleet *fleet = absent->fleet;
    struct record *record = &fleet->record;
    struct debt debt = contact_debt(absent);
    record_raise(record, debt.server, DEBT_OPENED, absent->opening);
    CONTACTS_EACH (place, fleet) {
        ARRAY_EACH (journal, place->created, is_place(place) ? place->created_count : 0) {
            if (journal->server == debt.server)
                record_add_journal(record, *journal);
        }
    }
    /* The oldest outage makes room, and counts as lost. */
    if (absent->opening > debt.counts[DEBT_CLOSED] + RECORD_MOST_OPEN_OUTAGES) {
        record_raise(record, debt.server, DEBT_CLOSED, absent->opening - RECORD_MOST_OPEN_OUTAGES);
        record_owe_flush(record, debt.server, 0);
        doubts_raise(absent);
    }
    absent->unextended = absent->opening;
    counters_add(fleet->recovery->counters, COUNTER_OUTAGES_OPENED, !absent->needs_new_place);
    fleet_note_change(fleet, true);
}

void opening_finish(struct fleet *fleet)
{
    /* After a pause, other proxies may long since have opened and closed these outages. */
    bool is_timely = clock_milliseconds() < fleet->round.began + LEASE_MS && !fleet->has_new_origin;
    CONTACTS_EACH (absent, fleet) {
        if (absent->opening != 0 && is_timely && has_useful_place(absent))
            open_outage(absent);
        else if (absent->opening != 0)
            absent->opened_at = clock_milliseconds();
        absent->opening = 0;
    }
}

void opening_extend_gates(struct fleet *fleet)
{
    CONTACTS_EACH (absent, fleet) {
        ARRAY_EACH (journal, fleet->record.journals,
                    absent->unextended != 0 ? fleet->record.journal_count : 0) {
            struct contact *place = journal->server == absent->server->shared_id &&
                                            journal->serial == absent->unextended
                                        ? fleet_contact(fleet, journal->place)
                                        : NULL;
            if (place != NULL && contact_is_member(place))
                contact_send(place,
                             own_classic(fleet_blocks(fleet), VERB_TOUCH,
                                         FLEET_KEY("gate", outage_id(absent, journal->serial)),
                                         JOURNAL_SECONDS, 0),
                             NULL, NULL);
        }
        absent->unextended = 0;
    }
}
