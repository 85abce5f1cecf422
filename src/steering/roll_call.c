#include "steering/roll_call.h"

#include <inttypes.h>
#include <stdlib.h>

#include "backend/own_commands.h"
#include "base/decimal.h"
#include "protocol/token.h"

#define ANSWER_SECONDS 30
#define ANSWERING_ANCHORS 2
/* A proxy that has not read the record within its lease serves nothing, and cannot answer. */
#define NOTICING_MS (LEASE_MS + 200)
#define QUIET_MS 600
#define ROUND_TRIPS_OF_AN_ANSWER 6
#define POLL_MS 100

/* An answer's item starts with a line of the roll call's serial, its number and its proxy. */

static struct fleet_key counter_key(const struct fleet *fleet, uint64_t serial)
{
    return fleet_key("roll", fleet_item_id(fleet, serial, 0));
}

static struct fleet_key answer_key(const struct fleet *fleet, uint64_t serial, uint64_t number)
{
    return fleet_key("answer", fleet_item_id(fleet, serial, number));
}

/* Answering */

static void on_number_drawn(struct message *message, enum outcome outcome,
                            const struct reply *reply)
{
    struct roll_call *call = message->context;
    struct fleet *fleet = call->fleet;
    uint64_t number;
    if (reply == NULL || !decimal_parse(token_next((struct slice[]){reply->line}), &number) ||
        !slice_equal(message->key, slice_of(counter_key(fleet, call->answered).text)))
        return;
    struct contact *contact = fleet_contact(fleet, message->server->shared_id);
    char *text;
    int length = asprintf(&text, "%" PRIu64 " %" PRIu64 " %" PRIu64 "\n%.*s\r\n", call->answered,
                          number, hash_mix(fleet->recovery->cluster->seed + 1),
                          (int)call->own.length, call->own.data);
    memory_check(length >= 0 ? text : NULL);
    if (contact != NULL)
        contact_send(contact,
                     own_store(fleet_blocks(fleet), VERB_SET,
                               slice_of(answer_key(fleet, call->answered, number).text),
                               ANSWER_SECONDS, 0, (struct slice){text, (size_t)length}),
                     NULL, NULL);
    free(text);
}

static void answer(struct roll_call *call, answer_writer *write, void *context)
{
    struct fleet *fleet = call->fleet;
    char *text;
    size_t length, sent = 0;
    FILE *out = memory_check(open_memstream(&text, &length));
    write(out, fleet, context);
    fclose(out);
    free((char *)call->own.data);
    call->own = (struct slice){text, length};
    struct fleet_key counter = counter_key(fleet, call->answered);
    struct command draw = {VERB_INCR, .key = slice_of(counter.text), .number = 1};
    CONTACTS_EACH (contact, fleet) {
        if (!contact->is_anchor || contact->is_slow || contact->copy.is_refused ||
            sent++ >= ANSWERING_ANCHORS)
            continue;
        contact_send(
            contact,
            own_store(fleet_blocks(fleet), VERB_ADD, draw.key, ANSWER_SECONDS, 0, SLICE("0\r\n")),
            NULL, NULL);
        contact_send(contact, own_command(fleet_blocks(fleet), &draw, SLICE("")), on_number_drawn,
                     call);
    }
}

/* Gathering */

static void wait_for_more(struct roll_call *call, uint64_t milliseconds)
{
    uint64_t distance = ROUND_TRIPS_OF_AN_ANSWER * call->fleet->round.round_trip;
    call->quiet_at = MAX(call->quiet_at, clock_milliseconds() + milliseconds + distance);
}

static void keep_answer(struct roll_call *call, uint64_t proxy, struct slice text)
{
    ARRAY_EACH (known, call->answers, call->answer_count) {
        if (known->proxy == proxy)
            return;
    }
    if (call->answer_count == ROLL_CALL_MOST_PROXIES)
        return;
    char *copy = memory_zeroed(text.length + 1, 1);
    slice_put(copy, text);
    call->answers = memory_grow(call->answers, call->answer_count, sizeof *call->answers);
    call->answers[call->answer_count++] = (struct roll_answer){proxy, {copy, text.length}};
    wait_for_more(call, QUIET_MS);
}

static bool take_field(struct slice *text, uint64_t *number, char after)
{
    if (!decimal_take(text, number) || text->length == 0 || text->data[0] != after)
        return false;
    *text = slice_after(*text, 1);
    return true;
}

static void on_fetched(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct roll_source *source = message->context;
    struct roll_call *call = source->call;
    struct slice text = reply_value_if_hit(reply);
    uint64_t serial, number, proxy;
    source->outstanding--;
    if (!take_field(&text, &serial, ' ') || !take_field(&text, &number, ' ') ||
        !take_field(&text, &proxy, '\n') || call->stage != ROLL_GATHERING ||
        serial != call->serial || number == 0 || number > source->count ||
        source->is_fetched[number - 1] || text.length > ROLL_CALL_LARGEST_ANSWER)
        return;
    source->is_fetched[number - 1] = true;
    source->fetched++;
    keep_answer(call, proxy, text);
}

static void on_counted(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct roll_source *source = message->context;
    struct roll_call *call = source->call;
    struct slice text = reply_value_if_hit(reply);
    uint64_t count;
    source->outstanding--;
    if (call->stage != ROLL_GATHERING || !decimal_take(&text, &count) ||
        !slice_equal(message->key, slice_of(counter_key(call->fleet, call->serial).text)))
        return;
    struct contact *contact = fleet_contact(call->fleet, source->server);
    if (source->is_fetched == NULL)
        source->is_fetched = memory_zeroed(ROLL_CALL_MOST_PROXIES, sizeof *source->is_fetched);
    source->count = MAX(source->count, MIN(count, ROLL_CALL_MOST_PROXIES));
    for (size_t number = 1; contact != NULL && number <= source->count; number++) {
        if (source->is_fetched[number - 1])
            continue;
        source->outstanding++;
        contact_ask(contact, VERB_GET, slice_of(answer_key(call->fleet, call->serial, number).text),
                    0, on_fetched, source);
    }
}

static void forget_sources(struct roll_call *call)
{
    ARRAY_EACH (source, call->sources, ROLL_CALL_SOURCES) {
        free(source->is_fetched);
        *source = (struct roll_source){call, .outstanding = source->outstanding};
    }
}

/* Returns NULL if all are taken. */
static struct roll_source *source_for(struct roll_call *call, uint64_t server)
{
    ARRAY_EACH (source, call->sources, ROLL_CALL_SOURCES) {
        source->server = source->server != 0 ? source->server : server;
        if (source->server == server)
            return source;
    }
    return NULL;
}

static void gather(struct roll_call *call)
{
    struct fleet *fleet = call->fleet;
    bool is_over = clock_milliseconds() >= call->quiet_at;
    CONTACTS_EACH (contact, fleet) {
        struct roll_source *source = contact_is_member(contact) && !contact->is_slow
                                         ? source_for(call, contact->server->shared_id)
                                         : NULL;
        if (source == NULL)
            continue;
        is_over &= source->outstanding == 0;
        if (source->outstanding > 0 || clock_milliseconds() >= call->quiet_at)
            continue;
        source->outstanding++;
        contact_ask(contact, VERB_GET, slice_of(counter_key(fleet, call->serial).text), 0,
                    on_counted, source);
    }
    if (is_over)
        call->stage = ROLL_IDLE;
    else
        fleet_wake(fleet, POLL_MS);
}

/* Interface */

void roll_call_follow(struct roll_call *call, answer_writer *write, void *context)
{
    struct fleet *fleet = call->fleet;
    uint64_t serial = record_notice(&fleet->record, NOTICE_ROLL_CALL);
    /* A roll call from before this proxy started is long over. */
    call->answered = call->knows_serial ? call->answered : serial;
    call->knows_serial = true;
    if (call->stage == ROLL_WANTED && fleet->has_served) {
        record_raise_notice(&fleet->record, NOTICE_ROLL_CALL, ++serial);
        fleet_note_change(fleet, true);
        call->stage = ROLL_GATHERING;
        call->first_serial = serial;
    }
    bool is_new = call->answered != serial;
    call->answered = serial;
    if (is_new && write != NULL)
        answer(call, write, context);
    if (call->stage != ROLL_GATHERING)
        return;
    /* Somebody else may have asked since, and then some proxies answer only that. */
    if (call->serial != serial) {
        call->serial = serial;
        forget_sources(call);
        wait_for_more(call, NOTICING_MS);
    }
    gather(call);
}

void roll_call_begin(struct roll_call *call)
{
    roll_call_end(call);
    call->stage = ROLL_WANTED;
    fleet_wake(call->fleet, 0);
}

struct roll_gaps roll_call_gaps(const struct roll_call *call)
{
    const struct fleet *fleet = call->fleet;
    struct roll_gaps gaps = {call->first_serial != 0 &&
                                 record_notice(&fleet->record, NOTICE_OLDER_RELEASE) >=
                                     call->first_serial,
                             call->stage != ROLL_IDLE};
    ARRAY_EACH (source, call->sources, ROLL_CALL_SOURCES)
        gaps.has_lost_answers |= source->count > call->answer_count;
    size_t seen = 0;
    gaps.lacks_first_servers = true;
    CONTACTS_EACH (contact, fleet) {
        if (contact->membership == MEMBER_OF_CURRENT_RING && seen++ < ANSWERING_ANCHORS)
            gaps.lacks_first_servers &= contact->is_slow || contact->copy.is_refused;
    }
    return gaps;
}

void roll_call_end(struct roll_call *call)
{
    forget_sources(call);
    ARRAY_EACH (each, call->answers, call->answer_count)
        free((char *)each->text.data);
    free(call->answers);
    call->answers = NULL;
    call->answer_count = call->serial = call->first_serial = call->quiet_at = 0;
    call->stage = ROLL_IDLE;
}

void roll_call_free(struct roll_call *call)
{
    roll_call_end(call);
    free((char *)call->own.data);
}
