#include "fleet/copy.h"

#include <stdio.h>
#include <stdlib.h>

#include "backend/own_commands.h"
#include "base/log.h"
#include "fleet/directory.h"
#include "fleet/rivals.h"
#include "record/text.h"
#include "recovery/survey.h"

#define MOST_ATTEMPTS 5
#define CONNECTING_ROUND_TRIPS 4

struct record_key copy_key(const struct fleet *fleet)
{
    struct record_key key;
    snprintf(key.text, sizeof key.text, FLEET_KEY_PREFIX "record:%s", fleet_name(fleet));
    return key;
}

struct message *copy_replacement(const struct fleet *fleet, bool exists, uint64_t cas,
                                 int32_t seconds, struct slice value)
{
    enum verb verb = !exists ? VERB_ADD : cas != 0 ? VERB_CAS : VERB_SET;
    return own_store(fleet_blocks(fleet), verb, slice_of(copy_key(fleet).text), seconds, cas,
                     value);
}

/* A copy that is no record counts as missing. */
static enum rival_step take_copy(struct contact *contact, struct slice text)
{
    struct fleet *fleet = contact->fleet;
    struct record theirs;
    enum record_status status = record_parse(&theirs, text);
    if (status == RECORD_OF_LATER_FORMAT && contact_is_member(contact))
        fleet->later_format_at = clock_milliseconds();
    if (status == RECORD_VALID && theirs.origin != fleet->record.origin)
        return rivals_settle(contact, &theirs, text);
    contact->challenged_at = 0;
    if (status == RECORD_VALID) {
        contact->is_vouched = true;
        record_merge(&fleet->record, &theirs);
        fleet_note_change(fleet, false);
    }
    return status == RECORD_OF_LATER_FORMAT ? RIVAL_STAYS : RIVAL_SETTLED;
}

/* Reading and storing */

static void read_copy(struct contact *contact);

static void end(struct contact *contact, enum outcome outcome)
{
    struct copy_state *copy = &contact->copy;
    copy->is_busy = false;
    if (copy->is_wanted_again && outcome == OUTCOME_ANSWERED)
        copy_sync(contact);
    copy->is_wanted_again = false;
    loop_defer(contact->fleet->recovery->loop, &contact->fleet->round.advance);
}

static void send_for(struct contact *contact, struct message *message, message_callback *done)
{
    contact->copy.sent_at = clock_milliseconds();
    contact->copy.is_connecting = contact->connection.handshake.stage != HANDSHAKE_DONE;
    contact_send(contact, message, done, contact);
}

static void note_answer(struct contact *contact)
{
    uint64_t elapsed = clock_milliseconds() - contact->copy.sent_at;
    contact->copy.round_trip =
        1 + elapsed / (contact->copy.is_connecting ? CONNECTING_ROUND_TRIPS : 1);
    contact->is_slow = contact->has_failed = false;
    contact->copy.read_in = contact->copy.asked_in;
    contact->copy.answered_at = clock_milliseconds();
    if (contact->copy.first_answered_at == 0)
        contact->copy.first_answered_at = contact->copy.answered_at;
}

static void on_stored(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct contact *contact = message->context;
    struct copy_state *copy = &contact->copy;
    copy->is_refused = reply != NULL && reply_is(reply, REPLY_ERRORS);
    if (copy->is_refused)
        log_limited(LOG_WARNING, "fleet %s: server %s cannot store the record: %s",
                    fleet_name(contact->fleet), contact->server->address.text,
                    log_escape(reply->line).text);
    if (reply != NULL && reply->kind == REPLY_STORED)
        copy->holds = copy->storing;
    if (reply != NULL && copy->holds == 0 && !copy->is_refused && ++copy->attempts < MOST_ATTEMPTS)
        read_copy(contact);
    else
        end(contact, outcome);
}

/* A server that has CAS off may lose another proxy's change here, until that one next reads it. */
static void store(struct contact *contact, bool exists, uint64_t cas)
{
    struct fleet *fleet = contact->fleet;
    struct slice value = {fleet->text.data, fleet->text.length + 2};
    contact->copy.storing = fleet->revision;
    contact->copy.cas = 0;
    send_for(contact, copy_replacement(fleet, exists, cas, 0, value), on_stored);
}

static void on_challenged(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct contact *contact = message->context;
    /* Another proxy may have come first with the same challenge. */
    if (reply == NULL || (reply->kind != REPLY_STORED && !reply_is(reply, REPLY_ERRORS)))
        contact->is_challenge_stored = false;
    end(contact, outcome);
}

static void challenge(struct contact *contact, struct slice theirs)
{
    struct fleet *fleet = contact->fleet;
    struct slice text = rivals_challenge_text(theirs);
    send_for(contact, copy_replacement(fleet, true, contact->copy.cas, 0, text), on_challenged);
    free((char *)text.data);
}

static void on_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct contact *contact = message->context;
    struct fleet *fleet = contact->fleet;
    struct copy_state *copy = &contact->copy;
    bool exists = reply != NULL && reply->kind == REPLY_VALUE, existed = copy->holds != 0;
    copy->holds = 0;
    if (outcome != OUTCOME_ANSWERED || (reply != NULL && !exists)) {
        end(contact, outcome);
        return;
    }
    note_answer(contact);
    fleet->round.has_lost_copy |= existed && !exists && contact->is_anchor;
    contact->address.tagged_at *= exists;
    copy->cas = exists ? cas_in_reply(reply) : 0;
    bool is_ours = exists && fleet->revision > 0 && slice_equal(reply_value(reply), fleet->text);
    enum rival_step step =
        !exists || is_ours ? RIVAL_SETTLED : take_copy(contact, reply_value(reply));
    contact->challenged_at *= step != RIVAL_SETTLED;
    contact->lacks_directory |= !exists;
    contact->is_vouched |= is_ours;
    if (exists && fleet->revision > 0 && slice_equal(reply_value(reply), fleet->text))
        copy->holds = fleet->revision;
    if (step == RIVAL_CHALLENGED)
        challenge(contact, reply_value(reply));
    else if (copy->holds == 0 && step == RIVAL_SETTLED && fleet->revision > 0 &&
             contact_keeps_record(contact))
        store(contact, exists, copy->cas);
    else
        end(contact, outcome);
}

static void read_copy(struct contact *contact)
{
    struct fleet *fleet = contact->fleet;
    send_for(contact,
             own_classic(fleet_blocks(fleet), VERB_GETS, slice_of(copy_key(fleet).text), 0, 0),
             on_read);
}

static void on_cas_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct contact *contact = message->context;
    struct copy_state *copy = &contact->copy;
    if (outcome != OUTCOME_ANSWERED) {
        end(contact, outcome);
    } else if (reply->kind == REPLY_META_DONE && cas_in_reply(reply) == copy->cas &&
               copy->holds == contact->fleet->revision) {
        note_answer(contact);
        end(contact, outcome);
    } else {
        read_copy(contact);
    }
}

void copy_sync(struct contact *contact)
{
    struct fleet *fleet = contact->fleet;
    struct copy_state *copy = &contact->copy;
    const struct handshake *handshake = &contact->connection.handshake;
    /* Whoever wrote the record must not be able to make this proxy open a local socket. */
    if (!contact->is_vouched && contact->server->address.kind == ADDRESS_UNIX)
        return;
    if (copy->is_busy) {
        copy->is_wanted_again = true;
        return;
    }
    copy->is_busy = true;
    copy->attempts = 0;
    copy->asked_in = fleet->round.number;
    /* A large pool's record is some kilobytes, so only its CAS value is read where that can be. */
    if (copy->cas != 0 && copy->holds == fleet->revision && handshake->stage == HANDSHAKE_DONE &&
        (handshake->probe.release.features & FEATURE_META))
        send_for(contact,
                 own_meta(fleet_blocks(fleet), VERB_META_GET, slice_of(copy_key(fleet).text), "c"),
                 on_cas_read);
    else
        read_copy(contact);
}

/* Surveying */

static bool differs(const struct survey *survey, const struct reply *reply)
{
    return reply == NULL || reply->kind != REPLY_VALUE ||
           hash_of(HASH_XXH3, reply_value(reply)) != survey->expected;
}

/* The proxy that has made a directory may have ended before it could stamp it. */
static bool lacks_stamp(const struct survey *survey, const struct reply *reply)
{
    struct numbers directory = directory_parse(reply);
    bool lacks = directory.count == 0 || directory.items[DIRECTORY_STAMP] == 0;
    numbers_free(&directory);
    return lacks;
}

/* The fleet may be gone by now, so its next round is left to find this. */
static void note_difference(const struct survey *survey)
{
    struct monitor *monitor = monitor_find(survey->recovery, survey->server->id);
    if (monitor != NULL)
        monitor->odd_records++;
}

void copy_survey(struct contact *contact)
{
    struct fleet *fleet = contact->fleet;
    struct survey survey = {fleet->recovery,
                            contact->server,
                            VERB_GET,
                            "",
                            differs,
                            note_difference,
                            .expected = hash_of(HASH_XXH3, fleet->text)};
    snprintf(survey.key, sizeof survey.key, "%s", copy_key(fleet).text);
    survey_start(&survey);
    survey.inspect = lacks_stamp;
    snprintf(survey.key, sizeof survey.key, "%s", directory_key(fleet, fleet->record.origin).text);
    survey_start(&survey);
}
