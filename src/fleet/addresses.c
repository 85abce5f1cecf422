#include "fleet/addresses.h"

#include "backend/own_commands.h"
#include "base/log.h"
#include "recovery/location.h"

#define TAG_SECONDS (24 * 60 * 60)
#define RETAG_MS (30 * SECOND_MS)
#define RETRY_MS 500
/* A flush_all that raises the count at the same time must not pass for the flush of a move. */
#define FLUSH_STEP 1000

/* A serial has the generation in which the server joined in its upper half, and counts from 1. */
static bool is_move(uint64_t serial)
{
    return (uint32_t)serial > 1;
}

static struct message *on_tag(const struct contact *contact, enum verb verb,
                              const struct server_address *address)
{
    uint64_t where = hash_of(HASH_XXH3, slice_of(address_of_endpoint(&address->endpoint).text));
    uint64_t id = fleet_item_id(contact->fleet, address->server, address->serial + where);
    return own_classic(fleet_blocks(contact->fleet), verb, FLEET_KEY("tag", id),
                       verb == VERB_SET ? TAG_SECONDS : 0, 0);
}

/* What is known */

static bool is_right_process(struct contact *contact)
{
    const struct address_state *state = &contact->address;
    if (state->recorded.serial == 0)
        return true;
    struct endpoint current = server_endpoint(contact->server);
    return (endpoint_equal(&current, &state->recorded.endpoint) &&
            dns_cache_has(&contact->monitor->dns, &current)) ||
           (current.length > 0 && endpoint_equal(&current, &state->proven) &&
            state->proven_ejections == contact->server->ejections);
}

bool addresses_await_flush(const struct contact *contact)
{
    return contact->address.flush_owed > contact_debt(contact).counts[DEBT_FLUSH_DONE];
}

bool addresses_allow_requests(struct contact *contact)
{
    return is_right_process(contact) && !addresses_await_flush(contact);
}

bool addresses_allow_sweep(struct contact *contact)
{
    const struct address_state *state = &contact->address;
    return record_address(&contact->fleet->record, contact->server->shared_id).serial ==
               state->recorded.serial &&
           is_right_process(contact) &&
           (!addresses_await_flush(contact) ||
            (state->confirmed_at != 0 &&
             clock_milliseconds() - state->confirmed_at >= FLEET_NOTICE_MS));
}

void addresses_read_record(struct contact *contact)
{
    struct address_state *state = &contact->address;
    struct server_address now = record_address(&contact->fleet->record, contact->server->shared_id);
    if (contact->server->address.kind != ADDRESS_NAME ||
        (now.serial == state->recorded.serial &&
         endpoint_equal(&now.endpoint, &state->recorded.endpoint)))
        return;
    bool is_news = state->recorded.serial != 0 && is_move(now.serial);
    location_share(contact->monitor, &now.endpoint, is_news);
    *state = (struct address_state){
        now, clock_milliseconds(), .is_news = is_news, .is_busy = state->is_busy,
        .flush_owed = is_move(now.serial) ? contact_debt(contact).counts[DEBT_FLUSH_OWED] : 0};
}

bool addresses_follow_monitor(struct contact *contact)
{
    if (contact->server->address.kind != ADDRESS_NAME)
        return false;
    struct endpoint current = server_endpoint(contact->server), last = contact->endpoint;
    contact->endpoint = current;
    if (last.length == 0 || endpoint_equal(&current, &last))
        return false;
    connection_close(&contact->connection, OUTCOME_LOST);
    contact->copy.holds = contact->retry_at = 0;
    return true;
}

/* Asking the process */

static void ask(struct contact *contact, struct message *message, message_callback *done)
{
    struct address_state *state = &contact->address;
    state->is_busy = true;
    state->asked = server_endpoint(contact->server);
    state->asked_serial = state->recorded.serial;
    contact_send(contact, message, done, contact);
}

/* Returns whether the reply is about the address and the serial that are still in force. */
static bool take_reply(struct contact *contact, enum outcome outcome)
{
    struct address_state *state = &contact->address;
    state->is_busy = false;
    if (outcome != OUTCOME_ANSWERED)
        return false;
    struct endpoint current = server_endpoint(contact->server);
    return endpoint_equal(&current, &state->asked) &&
           state->asked_serial == state->recorded.serial &&
           record_address(&contact->fleet->record, contact->server->shared_id).serial ==
               state->asked_serial;
}

/* Recording an address */

static struct server_address next_address(struct contact *contact)
{
    uint64_t serial = contact->address.recorded.serial;
    return (struct server_address){contact->server->shared_id,
                                   (serial != 0 ? serial : contact->fleet->followed << 32) + 1,
                                   server_endpoint(contact->server)};
}

/* If the old address has passed to another server, that has been given this one's keys too. */
static void owe_flushes(struct contact *contact)
{
    struct record *record = &contact->fleet->record;
    CONTACTS_EACH (other, contact->fleet) {
        struct endpoint endpoint = server_endpoint(other->server);
        if (other != contact && !endpoint_equal(&endpoint, &contact->address.recorded.endpoint))
            continue;
        record_raise(record, other->server->shared_id, DEBT_FLUSH_OWED,
                     contact_debt(other).counts[DEBT_FLUSH_OWED] + FLUSH_STEP);
        record_tidy(record);
    }
}

/* A full server may refuse the tag, and is then known by its address alone. */
static void on_tagged(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct contact *contact = message->context;
    struct fleet *fleet = contact->fleet;
    if (!take_reply(contact, outcome))
        return;
    struct server_address address = next_address(contact);
    if (is_move(address.serial)) {
        log_limited(LOG_WARNING, "fleet %s: server %s will be flushed, since " LEADS_ELSEWHERE,
                    fleet_name(fleet), contact->server->address.text);
        owe_flushes(contact);
    }
    record_add_address(&fleet->record, address);
    fleet_note_change(fleet, true);
    addresses_read_record(contact);
    contact->address.tagged_at = clock_milliseconds();
}

static void record_own_address(struct contact *contact)
{
    struct server_address address = next_address(contact);
    ask(contact, on_tag(contact, VERB_SET, &address), on_tagged);
}

static void on_tag_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct contact *contact = message->context;
    struct address_state *state = &contact->address;
    struct monitor *monitor = contact->monitor;
    if (!take_reply(contact, outcome))
        return;
    if (reply != NULL && reply->kind == REPLY_VALUE) {
        state->proven = state->asked;
        state->proven_ejections = contact->server->ejections;
        return;
    }
    /* A probe that would have preferred the record's address has ended here, so that has failed. */
    bool has_tried_record =
        monitor->probed_at > state->seen_at || !location_prefers_shared(monitor);
    bool is_fresh = dns_cache_confirmed_at(&monitor->dns, &state->asked) >
                    (state->is_news ? state->seen_at : 0);
    if (reply == NULL && has_tried_record && is_fresh) {
        record_own_address(contact);
        return;
    }
    if (endpoint_equal(&state->asked, &state->recorded.endpoint))
        location_distrust_shared(monitor);
    state->retry_at = has_tried_record ? clock_milliseconds() + RETRY_MS : 0;
    monitor_probe_again(monitor);
}

/* Each round */

static void attend(struct contact *contact, uint64_t now)
{
    struct address_state *state = &contact->address;
    enum phase phase = contact->monitor->phase;
    struct endpoint current = server_endpoint(contact->server);
    if (state->is_busy || now < state->retry_at ||
        (phase != PHASE_SERVING && phase != PHASE_REPAIRING))
        return;
    if (!is_right_process(contact)) {
        ask(contact, on_tag(contact, VERB_GET, &state->recorded), on_tag_read);
    } else if (contact->is_slow) {
        return;
    } else if (state->recorded.serial == 0) {
        if (dns_cache_has(&contact->monitor->dns, &current) && contact_keeps_record(contact))
            record_own_address(contact);
    } else if ((state->tagged_at == 0 || now - state->tagged_at >= RETAG_MS) &&
               stream_is_open(&contact->connection.stream)) {
        state->tagged_at = now;
        contact_send(contact, on_tag(contact, VERB_SET, &state->recorded), NULL, NULL);
    }
}

void addresses_follow(struct fleet *fleet, bool is_confirmed)
{
    uint64_t now = clock_milliseconds();
    CONTACTS_EACH (contact, fleet) {
        struct address_state *state = &contact->address;
        if (contact->server->address.kind != ADDRESS_NAME)
            continue;
        addresses_read_record(contact);
        if (is_confirmed && state->confirmed_at == 0)
            state->confirmed_at = now;
        if (contact_is_member(contact))
            attend(contact, now);
    }
}
