#include "fleet/quarantines.h"

#include <inttypes.h>
#include <stdlib.h>

#include "backend/backlog.h"
#include "backend/own_commands.h"
#include "base/log.h"
#include "base/numbers.h"
#include "fleet/addresses.h"
#include "protocol/fleet_items.h"
#include "recovery/purge.h"

#define ATTENTION_MS SECOND_MS
#define LASTING_MS (10 * SECOND_MS)
#define CLAIM_SECONDS 3
#define FAILED_RETRY_MS SECOND_MS
#define IMPOSSIBLE_RETRY_MS MINUTE_MS
#define MOST_SCANS 4

enum quarantine_stage {
    QUARANTINE_NONE,
    QUARANTINE_UNREAD,
    QUARANTINE_WAITING,
    QUARANTINE_MARKED,
    QUARANTINE_SCANNING,
};

/*
 * A description has these numbers, and then the id and the fate of each server that is not
 * intact.
 */
enum {
    DESCRIBED_RING, /* It is 0 if every key is in doubt. */
    DESCRIBED_LOSS,
    DESCRIBED_HEADER,
};

struct quarantine_state {
    enum quarantine_stage stage;
    uint64_t id;
    uint64_t origin;
    uint64_t seen_at;
    uint64_t attended_at;
    uint64_t retry_at;
    bool is_asking;
    bool is_hopeless;           /* The server can be neither listed nor flushed. */
    struct numbers description; /* It is empty if it was not found. */
    uint64_t proposed_id;
    struct numbers proposed;
    double share;
    struct purge *purge;
};

static const char *const losses[LOSS_COUNT] = {
    "what was known of its hints is lost",
    "some of its hints were evicted, lost in a restart or flush, or too many",
    "a server that may have some of its hints is out of reach",
    "the ring has changed, and some of its hints are lost",
    "the fleet's record was replaced",
    "it is owed a flush, and refuses flush_all and key dumps",
};

static struct fleet_key key_of(const struct contact *contact, const char *kind, uint64_t id)
{
    return fleet_key(kind, fleet_item_id(contact->fleet, contact->server->shared_id, id));
}

static enum loss loss_in(struct numbers description)
{
    uint64_t loss = description.count > 0 ? description.items[DESCRIBED_LOSS] : LOSS_NONE;
    return loss < LOSS_COUNT ? (enum loss)loss : LOSS_NONE;
}

static void enter(struct contact *contact, enum quarantine_stage stage)
{
    struct quarantine_state *state = contact->quarantine;
    if (stage != QUARANTINE_SCANNING) {
        purge_cancel(state->purge);
        state->purge = NULL;
    }
    if (stage <= QUARANTINE_UNREAD)
        numbers_free(&state->description);
    if (stage == QUARANTINE_NONE)
        outages_set_quarantine(&contact->server->outages, &contact->view, NULL);
    state->stage = stage;
}

/* Descriptions */

static size_t index_of(const struct pool_config *pool, uint64_t server)
{
    size_t index = 0;
    while (index < pool->servers.count &&
           outages_shared_id(&pool->servers.items[index].address) != server)
        index++;
    return index;
}

void quarantines_note_fate(struct quarantine *quarantine, uint64_t server, enum stand_in_fate fate)
{
    size_t index = index_of(quarantine->ring.pool, server);
    if (index < quarantine->ring.pool->servers.count)
        quarantine->fates[index] = (uint8_t)MAX(quarantine->fates[index], fate);
}

static struct quarantine *build(const struct contact *contact, struct numbers description,
                                uint64_t id)
{
    const struct fleet *fleet = contact->fleet;
    struct ring ring = {0};
    ARRAY_EACH (known, fleet->rings, description.count > 0 ? RING_COUNT : 0) {
        if (known->config != NULL && known->pool->ring_id == description.items[DESCRIBED_RING])
            ring = *known;
    }
    struct quarantine *quarantine =
        quarantine_create(fleet_item_id(fleet, contact->server->shared_id, id), ring);
    for (size_t at = DESCRIBED_HEADER; ring.config != NULL && at + 1 < description.count; at += 2)
        quarantines_note_fate(quarantine, description.items[at],
                              MIN(description.items[at + 1], FATE_LOST));
    return quarantine;
}

static struct numbers describe(const struct quarantine *found, const struct quarantine *earlier,
                               enum loss loss)
{
    const struct pool_config *pool = found->ring.pool;
    if (pool != NULL && earlier != NULL &&
        (earlier->ring.pool == NULL || earlier->ring.pool->ring_id != pool->ring_id))
        pool = NULL;
    struct numbers description = {0};
    numbers_add(&description, pool != NULL ? pool->ring_id : 0);
    numbers_add(&description, loss);
    for (size_t index = 0; pool != NULL && index < pool->servers.count; index++) {
        uint64_t id = outages_shared_id(&pool->servers.items[index].address);
        uint8_t fate =
            earlier != NULL ? earlier->fates[index_of(earlier->ring.pool, id)] : FATE_INTACT;
        if (MAX(fate, found->fates[index]) == FATE_INTACT)
            continue;
        numbers_add(&description, id);
        numbers_add(&description, MAX(fate, found->fates[index]));
    }
    return description;
}

static void store(struct contact *contact, uint64_t id, struct numbers description,
                  message_callback *done, void *context)
{
    struct slice text = numbers_format(description);
    contact_send(contact,
                 own_store(fleet_blocks(contact->fleet), VERB_ADD,
                           slice_of(key_of(contact, "quarantine", id).text), MARK_SECONDS, 0, text),
                 done, context);
    free((char *)text.data);
}

/* Takes over `description`. */
static void put_in_force(struct contact *contact, struct numbers description)
{
    struct quarantine_state *state = contact->quarantine;
    struct quarantine *quarantine = build(contact, description, state->id);
    const struct pool_config *pool = quarantine->ring.pool;
    state->description = description;
    state->share =
        quarantine_share(quarantine, pool != NULL ? index_of(pool, contact->server->shared_id) : 0);
    outages_set_quarantine(&contact->server->outages, &contact->view, quarantine);
    monitor_notify_workers(contact->monitor);
    if (state->stage != QUARANTINE_UNREAD)
        return;
    log_limited(LOG_WARNING,
                "fleet %s: about %.0f%% of the keys of server %s are in quarantine, because %s",
                fleet_name(contact->fleet), 100 * state->share, contact->server->address.text,
                losses[loss_in(description)]);
    enter(contact, QUARANTINE_WAITING);
    fleet_wake(contact->fleet, 0);
}

static void on_description(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct contact *contact = message->context;
    struct quarantine_state *state = contact->quarantine;
    state->is_asking = false;
    if (outcome != OUTCOME_ANSWERED || state->stage == QUARANTINE_NONE ||
        state->description.count > 0 ||
        !slice_equal(message->key, slice_of(key_of(contact, "quarantine", state->id).text)))
        return;
    struct numbers description = numbers_parse(reply_value_if_hit(reply));
    if (description.count < DESCRIBED_HEADER)
        numbers_free(&description);
    if (description.count > 0 || state->stage == QUARANTINE_UNREAD)
        put_in_force(contact, description);
}

static void read_description(struct contact *contact)
{
    struct quarantine_state *state = contact->quarantine;
    if (!state->is_asking)
        contact_ask(contact, VERB_GET, slice_of(key_of(contact, "quarantine", state->id).text), 0,
                    on_description, contact);
    state->is_asking = true;
}

/* Scanning */

/* This proxy may end before its worker does that, and no other would know of the missing copies. */
static void ask_for_refill(struct contact *contact)
{
    const struct topology_server *entry =
        topology_entry_of(contact->fleet->recovery->cluster->topology, contact->server);
    if (entry != NULL && entry->refill_pool != NULL)
        contact_send(contact, backlog_unmark(fleet_blocks(contact->fleet), entry), NULL, NULL);
}

static void on_scanned(void *context, const struct purge_result *result)
{
    struct contact *contact = context;
    struct fleet *fleet = contact->fleet;
    struct quarantine_state *state = contact->quarantine;
    struct debt debt = contact_debt(contact);
    const char *name = contact->server->address.text;
    state->purge = NULL;
    state->is_hopeless = result->status == PURGE_IMPOSSIBLE &&
                         (!server_has(contact->server, FEATURE_FLUSH | FEATURE_FLUSH_ENABLED) ||
                          loss_in(state->description) == LOSS_OF_FLUSH);
    state->retry_at = clock_milliseconds() +
                      (result->status == PURGE_IMPOSSIBLE ? IMPOSSIBLE_RETRY_MS : FAILED_RETRY_MS);
    enter(contact, QUARANTINE_MARKED);
    if (debt.quarantine != state->id || fleet->record.origin != state->origin)
        return;
    if (result->status == PURGE_DONE) {
        log_limited(LOG_INFO,
                    "fleet %s: the quarantine of server %s is over; %" PRIu64 " keys deleted",
                    fleet_name(fleet), name, result->deleted);
        ask_for_refill(contact);
        record_raise(&fleet->record, debt.server, DEBT_CLOSED, debt.replayed);
    } else if (result->status == PURGE_IMPOSSIBLE && !state->is_hopeless) {
        /* Each proxy that starts would otherwise have it flushed once more. */
        if (debt.counts[DEBT_FLUSH_VITAL] <= debt.counts[DEBT_FLUSH_DONE])
            record_owe_flush(&fleet->record, debt.server, 0);
    } else {
        log_limited(LOG_WARNING, "fleet %s: the quarantine of server %s goes on: %s",
                    fleet_name(fleet), name, result->problem.text);
    }
    fleet_note_change(fleet, true);
}

static size_t count_scans(const struct fleet *fleet)
{
    size_t count = 0;
    CONTACTS_EACH (contact, fleet)
        count += contact->quarantine != NULL && contact->quarantine->purge != NULL;
    return count;
}

/* A full server refuses the claim, and is then scanned without one. */
static void on_claimed(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct contact *contact = message->context;
    struct recovery *recovery = contact->fleet->recovery;
    struct quarantine_state *state = contact->quarantine;
    const struct quarantine *own = contact->view.quarantine;
    if (reply == NULL || reply->kind == REPLY_NOT_STORED || state->stage != QUARANTINE_MARKED ||
        !slice_equal(message->key, slice_of(key_of(contact, "scan", state->id).text)))
        return;
    const struct pool_config *pool = contact->fleet->vote.pool;
    struct quarantine *copy =
        quarantine_create(server_tells_age(contact->server, pool) ? own->mark : 0, own->ring);
    memcpy(copy->fates, own->fates, own->ring.pool != NULL ? own->ring.pool->servers.count : 0);
    state->purge =
        purge_start((struct purge_order){recovery->loop, recovery->counters, contact->server,
                                         pool_patience(pool), copy, on_scanned, contact});
    enter(contact, QUARANTINE_SCANNING);
}

/* A proxy that has the description gets a moment to restore it, if that is lost. */
static void attend(struct contact *contact, uint64_t now)
{
    struct quarantine_state *state = contact->quarantine;
    struct fleet_key claim = key_of(contact, "scan", state->id);
    bool is_described = state->description.count > 0;
    state->attended_at = now;
    if (state->stage == QUARANTINE_WAITING)
        enter(contact, QUARANTINE_MARKED);
    contact_ask(contact, VERB_ADD, MARK_KEY(contact->view.quarantine->mark), MARK_SECONDS, NULL,
                NULL);
    if (is_described)
        store(contact, state->id, state->description, NULL, NULL);
    else
        read_description(contact);
    if (state->stage == QUARANTINE_SCANNING)
        contact_ask(contact, VERB_TOUCH, slice_of(claim.text), CLAIM_SECONDS, NULL, NULL);
    else if (now >= state->retry_at && count_scans(contact->fleet) < MOST_SCANS &&
             (is_described || now - state->seen_at >= FLEET_NOTICE_MS + ATTENTION_MS))
        contact_ask(contact, VERB_ADD, slice_of(claim.text), CLAIM_SECONDS, on_claimed, contact);
}

/* Interface */

static struct quarantine_state *state_of(struct contact *contact)
{
    if (contact->quarantine == NULL)
        contact->quarantine = memory_zeroed(1, sizeof *contact->quarantine);
    return contact->quarantine;
}

static void take_news(struct contact *contact, uint64_t id, uint64_t now)
{
    struct quarantine_state *state = state_of(contact);
    state->id = id;
    state->origin = contact->fleet->record.origin;
    state->seen_at = now;
    state->attended_at = state->retry_at = 0;
    enter(contact, id != 0 ? QUARANTINE_UNREAD : QUARANTINE_NONE);
    if (id != 0 && id == state->proposed_id && state->proposed.count > 0)
        put_in_force(contact, state->proposed);
    else
        numbers_free(&state->proposed);
    state->proposed = (struct numbers){0};
}

/* Quarantines that cannot end share one interval, which bounds the requests of an idle proxy. */
static bool needs_attention(const struct contact *contact, uint64_t now, size_t count)
{
    const struct quarantine_state *state = contact->quarantine;
    bool is_lasting = now - state->seen_at >= LASTING_MS && state->stage == QUARANTINE_MARKED &&
                      !server_has(contact->server, FEATURE_KEY_DUMP);
    return now - state->attended_at >= (is_lasting ? 4 * count : 1) * ATTENTION_MS;
}

void quarantines_follow(struct fleet *fleet, bool is_confirmed)
{
    uint64_t now = clock_milliseconds();
    size_t count = 0;
    CONTACTS_EACH (contact, fleet)
        count += contact->quarantine != NULL && contact->quarantine->id != 0;
    CONTACTS_EACH (contact, fleet) {
        uint64_t id = contact_is_member(contact) ? contact_debt(contact).quarantine : 0;
        enum phase phase = contact->monitor->phase;
        if (id != (contact->quarantine != NULL ? contact->quarantine->id : 0))
            take_news(contact, id, now);
        if (id == 0 || (phase != PHASE_SERVING && phase != PHASE_REPAIRING) ||
            !addresses_allow_sweep(contact))
            continue;
        if (contact->quarantine->stage == QUARANTINE_UNREAD)
            read_description(contact);
        else if (is_confirmed && !contact->is_slow && quarantines_are_noticed(contact) &&
                 needs_attention(contact, now, count))
            attend(contact, now);
    }
}

bool quarantines_are_in_force(const struct contact *contact)
{
    const struct quarantine_state *state = contact->quarantine;
    uint64_t id = contact_debt(contact).quarantine;
    return id == 0 || (state != NULL && state->id == id && state->stage > QUARANTINE_UNREAD);
}

bool quarantines_are_noticed(const struct contact *contact)
{
    return contact->quarantine == NULL || contact->quarantine->id == 0 ||
           clock_milliseconds() - contact->quarantine->seen_at >= FLEET_NOTICE_MS;
}

uint64_t quarantines_propose(struct contact *contact, struct quarantine *found, enum loss loss,
                             message_callback *done, void *context)
{
    struct quarantine_state *state = state_of(contact);
    numbers_free(&state->proposed);
    state->proposed = describe(found, contact->view.quarantine,
                               loss_in(state->description) == LOSS_OF_FLUSH ? LOSS_OF_FLUSH : loss);
    state->proposed_id = (uint32_t)fleet_random(contact->fleet) | 1;
    if (loss == LOSS_OF_ITEM && contact_debt(contact).deserted_at != 0 &&
        quarantines_are_noticed(contact))
        contact_ask(contact, VERB_ADD, slice_of(key_of(contact, "mark", state->proposed_id).text),
                    MARK_SECONDS, NULL, NULL);
    store(contact, state->proposed_id, state->proposed, done, context);
    quarantine_free(found);
    return state->proposed_id;
}

bool quarantines_report(const struct contact *contact, struct quarantine_report *report)
{
    const struct quarantine_state *state = contact->quarantine;
    if (state == NULL || state->stage == QUARANTINE_NONE)
        return false;
    *report = (struct quarantine_report){
        state->stage != QUARANTINE_UNREAD ? state->share : 1, losses[loss_in(state->description)],
        contact->server->state != SERVER_UP ? "the server to return"
        : state->stage < QUARANTINE_MARKED  ? "every proxy to hear of it"
        : state->is_hopeless                ? "the server to allow flush_all or key dumps"
                                            : "a scan of its keys"};
    return true;
}

void quarantines_free(struct contact *contact)
{
    if (contact->quarantine == NULL)
        return;
    enter(contact, QUARANTINE_NONE);
    numbers_free(&contact->quarantine->proposed);
    free(contact->quarantine);
}
