#include "fleet/directory.h"

#include <stdlib.h>

#include "backend/own_commands.h"
#include "protocol/cas.h"

#define CHECKED_MS (3 * SECOND_MS)
#define RETRY_MS 200
#define MOST_ATTEMPTS 8
#define OUTAGES_IN_A_LEASE 6
#define EARLIER_GATE_SECONDS 3
/* A sweep that lags by this many outages has long been given up. */
#define MOST_REPLAYED_LISTINGS 64

enum directory_stage {
    DIRECTORY_IDLE,
    DIRECTORY_READING,
    DIRECTORY_WRITING,
};

struct wanted_gate {
    uint64_t server;
    uint64_t serial;
    uint64_t outage;
    uint64_t gate_token;
    uint64_t index_token;
    uint64_t made_in; /* The round in which it was made and listed, or 0. */
    bool is_asked;
    bool has_journal;
};

struct directory {
    struct contact *contact;
    enum directory_stage stage;
    uint64_t origin; /* That of the record which the running update is for. */
    unsigned outstanding;
    unsigned attempts;
    bool is_wanted; /* Another update must follow. */
    bool has_failed;
    struct numbers found;
    uint64_t cas;
    uint64_t checked_at;
    uint64_t retry_at;
    /* A directory without a stamp was seen to have this nonce, in that round. */
    uint64_t unstamped_nonce;
    uint64_t unstamped_in;
    uint64_t stamp; /* The one that it is to get, or 0 until the record has been read again. */
    struct wanted_gate *gates;
    size_t gate_count;
    struct numbers used; /* The journals that the workers were given, laid out like a directory. */
    uint64_t last_outage;
    void (*noted)(void *context, bool is_noted);
    void *noted_context;
};

struct fleet_key directory_key(const struct fleet *fleet, uint64_t origin)
{
    return fleet_key("directory", fleet_item_id_of(fleet, origin, 0, 0));
}

struct numbers directory_parse(const struct reply *reply)
{
    struct numbers numbers = numbers_parse(reply_value_if_hit(reply));
    if (numbers.count < DIRECTORY_HEADER || (numbers.count - DIRECTORY_HEADER) % LISTING_SIZE != 0)
        numbers_free(&numbers);
    return numbers;
}

/* Messages */

static void update(struct directory *directory);
static void write_changes(struct directory *directory);

static void send_for(struct directory *directory, enum verb verb, struct slice key, uint64_t cas,
                     struct slice value, message_callback *done)
{
    struct contact *contact = directory->contact;
    int32_t seconds = verbs[verb].syntax == SYNTAX_STORAGE ? JOURNAL_SECONDS : 0;
    directory->outstanding++;
    contact_send(contact, own_store(fleet_blocks(contact->fleet), verb, key, seconds, cas, value),
                 done, directory);
}

static void send_numbers(struct directory *directory, enum verb verb, struct numbers numbers,
                         message_callback *done)
{
    struct slice text = numbers_format(numbers);
    send_for(directory, verb,
             slice_of(directory_key(directory->contact->fleet, directory->origin).text),
             directory->cas, text, done);
    free((char *)text.data);
}

static void ask(struct directory *directory, enum verb verb, struct slice key,
                message_callback *done)
{
    send_for(directory, verb, key, 0, SLICE("\r\n"), done);
}

/* Ending */

static void end_gates(struct directory *directory, bool is_done)
{
    size_t kept = 0;
    ARRAY_EACH (gate, directory->gates, directory->gate_count) {
        bool is_made =
            is_done && gate->gate_token != 0 && (gate->index_token != 0 || !gate->has_journal);
        if (gate->is_asked && gate->made_in == 0 && !is_made) {
            directory->retry_at = clock_milliseconds() + RETRY_MS;
            continue;
        }
        if (gate->is_asked && gate->made_in == 0)
            gate->made_in = directory->contact->fleet->round.number;
        directory->gates[kept++] = *gate;
    }
    directory->gate_count = kept;
}

static void end(struct directory *directory, bool is_done)
{
    struct contact *contact = directory->contact;
    bool is_stamped = directory->found.count > 0 && directory->found.items[DIRECTORY_STAMP] != 0;
    bool is_noted =
        is_done && (directory->found.count == 0 ||
                    directory->found.items[DIRECTORY_LAST_OUTAGE] >= directory->last_outage);
    directory->stage = DIRECTORY_IDLE;
    directory->attempts = 0;
    /* An update that has timed out may have left the directory without its stamp. */
    contact->lacks_directory |= directory->has_failed && contact->is_slow;
    end_gates(directory, is_done && directory->found.count > 0);
    if (is_stamped || !is_done || directory->found.count == 0)
        directory->checked_at = clock_milliseconds();
    numbers_free(&directory->found);
    if (directory->noted != NULL && (is_noted || !is_done)) {
        void (*noted)(void *, bool) = directory->noted;
        directory->noted = NULL;
        noted(directory->noted_context, is_noted);
    }
    if (directory->is_wanted && !directory->has_failed)
        update(directory);
    if (directory->gate_count > 0 || directory->unstamped_in != 0 || contact->fleet->is_opening)
        fleet_wake(contact->fleet, 0);
}

/* Writing */

static void on_deleted(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct directory *directory = message->context;
    directory->outstanding--;
    directory->has_failed = outcome != OUTCOME_ANSWERED;
    numbers_free(&directory->found);
    end(directory, !directory->has_failed);
}

static void on_written(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct directory *directory = message->context;
    directory->outstanding--;
    directory->has_failed = outcome != OUTCOME_ANSWERED;
    if (reply == NULL || reply->kind == REPLY_STORED)
        end(directory, reply != NULL);
    else if (!reply_is(reply, REPLY_ERRORS) && ++directory->attempts < MOST_ATTEMPTS)
        update(directory);
    else if (reply_is(reply, REPLY_ERRORS) && directory->noted != NULL)
        ask(directory, VERB_DELETE, message->key, on_deleted);
    else
        end(directory, false);
}

/* Two proxies may sweep one outage, so its listing stays even if the first has replayed it. */
static bool is_obsolete(const struct fleet *fleet, const uint64_t *listing)
{
    struct debt debt = record_debt(&fleet->record, listing[LISTING_SERVER]);
    return listing[LISTING_SERIAL] <= debt.counts[DEBT_CLOSED] ||
           listing[LISTING_SERIAL] + MOST_REPLAYED_LISTINGS <= debt.replayed;
}

static void add_listing(struct numbers *numbers, const uint64_t listing[LISTING_SIZE])
{
    LISTINGS_EACH (known, *numbers) {
        if (memcmp(known, listing, LISTING_SIZE * sizeof *listing) == 0)
            return;
    }
    ARRAY_EACH (number, listing, LISTING_SIZE)
        numbers_add(numbers, *number);
}

static void note_used(struct directory *directory, const struct wanted_gate *gate)
{
    struct numbers used = {0};
    while (used.count < DIRECTORY_HEADER)
        numbers_add(&used, 0);
    LISTINGS_EACH (listing, directory->used) {
        if (listing[LISTING_SERIAL] >
            record_debt(&directory->contact->fleet->record, listing[LISTING_SERVER]).replayed)
            add_listing(&used, listing);
    }
    add_listing(&used, (uint64_t[]){gate->server, gate->serial, gate->index_token});
    numbers_free(&directory->used);
    directory->used = used;
}

static uint64_t stamp_for(struct directory *directory)
{
    const struct fleet *fleet = directory->contact->fleet;
    const uint64_t *found = directory->found.items;
    bool is_known =
        directory->unstamped_in != 0 && directory->unstamped_nonce == found[DIRECTORY_NONCE];
    uint64_t stamp =
        found[DIRECTORY_STAMP] == 0 && is_known ? directory->stamp : found[DIRECTORY_STAMP];
    if (stamp != 0 || !is_known) {
        directory->unstamped_nonce = found[DIRECTORY_NONCE];
        directory->unstamped_in = stamp == 0 ? fleet->round.number : 0;
        directory->stamp = 0;
    }
    return stamp;
}

static void write_changes(struct directory *directory)
{
    struct numbers found = directory->found, next = {0};
    numbers_add(&next, found.items[DIRECTORY_NONCE]);
    numbers_add(&next, stamp_for(directory));
    numbers_add(&next, MAX(found.items[DIRECTORY_LAST_OUTAGE], directory->last_outage));
    LISTINGS_EACH (listing, found) {
        if (!is_obsolete(directory->contact->fleet, listing))
            add_listing(&next, listing);
    }
    size_t kept = next.count;
    /* The stamp does not show their loss if a restart has taken their outage too. */
    LISTINGS_EACH (listing, directory->used) {
        if (!is_obsolete(directory->contact->fleet, listing))
            add_listing(&next, listing);
    }
    ARRAY_EACH (gate, directory->gates, directory->gate_count) {
        if (gate->made_in == 0 && gate->index_token != 0)
            add_listing(&next, (uint64_t[]){gate->server, gate->serial, gate->index_token});
    }
    bool has_news = next.count > kept ||
                    memcmp(next.items, found.items, DIRECTORY_HEADER * sizeof *next.items) != 0;
    numbers_free(&directory->found);
    directory->found = next;
    directory->stage = DIRECTORY_WRITING;
    if (has_news)
        send_numbers(directory, directory->cas != 0 ? VERB_CAS : VERB_SET, next, on_written);
    else
        end(directory, true);
}

/* Reading */

static void on_done(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct directory *directory = message->context;
    directory->has_failed |= outcome != OUTCOME_ANSWERED;
    if (--directory->outstanding > 0)
        return;
    bool is_current = directory->origin == directory->contact->fleet->record.origin;
    if (!directory->has_failed && is_current && directory->found.count > 0)
        write_changes(directory);
    else
        end(directory, !directory->has_failed && is_current);
}

static void on_added(struct message *message, enum outcome outcome, const struct reply *reply)
{
    if (reply != NULL && reply_is(reply, REPLY_ERRORS))
        message->server->outages.full_until = clock_milliseconds() + RETRY_MS;
    on_done(message, outcome, reply);
}

/* Another proxy may have created the item first, so its token is read back. */
static void on_token(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct directory *directory = message->context;
    struct slice value = reply_value_if_hit(reply);
    ARRAY_EACH (gate, directory->gates, directory->gate_count) {
        uint64_t token = journal_gate_token(value);
        if (slice_equal(message->key, FLEET_KEY("gate", gate->outage)))
            gate->gate_token = journal_gate_is_open(value, token) ? token : 0;
        else if (slice_equal(message->key, FLEET_KEY("index", gate->outage)))
            gate->index_token = journal_take_index_token((struct slice[]){value});
    }
    on_done(message, outcome, reply);
}

/* Anything else under that key is replaced by a new directory. */
static void on_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct directory *directory = message->context;
    directory->found = directory_parse(reply);
    directory->cas = reply != NULL ? cas_in_reply(reply) : 0;
    if (directory->found.count == 0 && reply != NULL && reply->kind == REPLY_VALUE)
        ask(directory, VERB_DELETE, message->key, on_done);
    on_done(message, outcome, reply);
}

static void create_item(struct directory *directory, struct slice key, struct slice value)
{
    send_for(directory, VERB_ADD, key, 0, value, on_added);
    ask(directory, VERB_GET, key, on_token);
}

/* A copy looks for the gate of the first outage that its proxy has not heard of, used or not. */
static void create_earlier_gates(struct contact *place, const struct wanted_gate *gate)
{
    const struct fleet *fleet = place->fleet;
    const struct topology *topology = fleet->recovery->cluster->topology;
    for (uint64_t back = 1; (topology->has_replicas || topology->is_changing) &&
                            back < gate->serial && back <= OUTAGES_IN_A_LEASE;
         back++)
        contact_send(
            place,
            own_store(fleet_blocks(fleet), VERB_ADD,
                      FLEET_KEY("gate", fleet_item_id(fleet, gate->server, gate->serial - back)),
                      EARLIER_GATE_SECONDS, 0, SLICE("1\r\n")),
            NULL, NULL);
}

static void create_gate(struct directory *directory, struct wanted_gate *gate)
{
    uint64_t token = INDEX_TOKEN(fleet_random(directory->contact->fleet)) | 1;
    char text[SEGMENT_NAME_LENGTH + 3];
    gate->is_asked = true;
    create_earlier_gates(directory->contact, gate);
    create_item(directory, FLEET_KEY("gate", gate->outage),
                slice_between(text, journal_put_gate(text, token)));
    if (gate->has_journal)
        create_item(directory, FLEET_KEY("index", gate->outage),
                    slice_between(text, journal_put_segment(text, token)));
}

static void update(struct directory *directory)
{
    const struct fleet *fleet = directory->contact->fleet;
    if (directory->origin != fleet->record.origin) {
        directory->unstamped_in = directory->checked_at = 0;
        numbers_free(&directory->used);
    }
    directory->stage = DIRECTORY_READING;
    directory->origin = fleet->record.origin;
    directory->is_wanted = directory->has_failed = false;
    numbers_free(&directory->found);
    ARRAY_EACH (gate, directory->gates, directory->gate_count) {
        if (!gate->is_asked)
            create_gate(directory, gate);
    }
    uint64_t empty[DIRECTORY_HEADER] = {fleet_random(fleet)};
    send_numbers(directory, VERB_ADD, (struct numbers){empty, DIRECTORY_HEADER}, on_done);
    ask(directory, VERB_GETS, slice_of(directory_key(fleet, directory->origin).text), on_read);
}

/* Interface */

static struct directory *directory_of(struct contact *contact)
{
    if (contact->directory == NULL) {
        contact->directory = memory_zeroed(1, sizeof *contact->directory);
        contact->directory->contact = contact;
    }
    return contact->directory;
}

static void update_soon(struct directory *directory)
{
    directory->is_wanted = true;
    if (directory->stage == DIRECTORY_IDLE)
        update(directory);
}

void directory_check(struct contact *contact)
{
    struct directory *directory = directory_of(contact);
    if (directory->stage == DIRECTORY_IDLE &&
        (directory->unstamped_in == 0 || directory->stamp != 0))
        update(directory);
}

bool directory_is_checked(const struct contact *contact)
{
    const struct directory *directory = contact->directory;
    return directory != NULL && directory->origin == contact->fleet->record.origin &&
           directory->checked_at != 0 && clock_milliseconds() - directory->checked_at < CHECKED_MS;
}

/* No sweep looks for the hints of an outage on a server that was only in a former ring by then. */
void directory_want_gate(struct contact *place, uint64_t server, uint64_t serial)
{
    struct directory *directory = directory_of(place);
    uint64_t outage = fleet_item_id(place->fleet, server, serial);
    ARRAY_EACH (gate, directory->gates, directory->gate_count) {
        if (gate->outage == outage)
            return;
    }
    if (clock_milliseconds() < directory->retry_at)
        return;
    directory->gates =
        memory_resize(directory->gates, directory->gate_count + 1, sizeof *directory->gates);
    directory->gates[directory->gate_count++] = (struct wanted_gate){
        server, serial, outage, .has_journal = place->membership == MEMBER_OF_CURRENT_RING};
    directory->is_wanted = true;
}

void directory_note_outage(struct contact *contact, uint64_t stamp,
                           void (*done)(void *context, bool is_noted), void *context)
{
    struct directory *directory = directory_of(contact);
    directory->last_outage = stamp;
    directory->noted = done;
    directory->noted_context = context;
    update_soon(directory);
}

/*
 * A sweep seals its outage before it reads the directories, so it will find what is listed
 * by now.
 */
static void hand_over_gates(struct directory *directory)
{
    struct contact *place = directory->contact;
    struct fleet *fleet = place->fleet;
    size_t kept = 0;
    ARRAY_EACH (gate, directory->gates, directory->gate_count) {
        if (gate->made_in == 0 || gate->made_in == fleet->round.number) {
            directory->gates[kept++] = *gate;
            continue;
        }
        struct contact *absent = fleet_contact(fleet, gate->server);
        if (absent == NULL || absent->view.facts.newest != gate->outage)
            continue;
        if (gate->has_journal)
            note_used(directory, gate);
        outages_add_place(
            &absent->server->outages, &absent->view,
            (struct outage_place){place->server->shared_id, gate->gate_token, gate->has_journal});
    }
    directory->gate_count = kept;
}

/* A server that every proxy has left has been given no journal since, so it has lost none. */
static void choose_stamp(struct directory *directory)
{
    const struct fleet *fleet = directory->contact->fleet;
    if (directory->unstamped_in == 0 || directory->unstamped_in >= fleet->round.number ||
        directory->stamp != 0)
        return;
    uint64_t deserted_at = contact_debt(directory->contact).deserted_at;
    directory->stamp = deserted_at != 0 ? deserted_at : record_clock(&fleet->record);
    directory->is_wanted = true;
}

void directories_follow(struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet) {
        struct directory *directory = contact->directory;
        if (contact->lacks_directory && contact_is_member(contact) && !contact->is_slow)
            directory_check(contact);
        contact->lacks_directory &= contact->is_slow;
        if (directory == NULL)
            continue;
        if (fleet->round.began >= fleet->round.restored_by)
            hand_over_gates(directory);
        choose_stamp(directory);
        if (directory->is_wanted)
            update_soon(directory);
    }
}

void directory_free(struct contact *contact)
{
    if (contact->directory == NULL)
        return;
    free(contact->directory->gates);
    numbers_free(&contact->directory->used);
    free(contact->directory);
}
