#include "fleet/sweep.h"

#include <stdlib.h>

#include "backend/backlog.h"
#include "backend/own_commands.h"
#include "base/log.h"
#include "cluster/holders.h"
#include "fleet/addresses.h"
#include "fleet/copy.h"
#include "fleet/doubts.h"

#define LOST_HINTS "some of its hints were evicted, lost in a restart or flush, or too many"

#define CLAIM_SECONDS 3
#define REFUSED_SECONDS 10
/* A proxy that cannot reach the server opens the next outage at once, so sweeps are spaced. */
#define SHORTEST_OUTAGE_MS 200
/* A write that has asked for an outage must get to use it, or it would ask for the next at once. */
#define SHORTEST_OWN_OUTAGE_MS 50
/* A server that has thawed first runs the writes that were left on its connections. */
#define THAW_MS 100
#define BLOCKED_PATIENCE_MS (10 * SECOND_MS)
#define RETRY_MS 500
#define COPY_WAIT_MS 20
#define SEGMENTS_AT_ONCE 32
#define KEYS_AT_ONCE 512
/* Another proxy may still be sweeping the same journals, and must not take them for lost. */
#define SWEPT_JOURNAL_SECONDS 60

enum sweep_stage {
    SWEEP_CLAIMING,
    SWEEP_REACHING, /* No gate is shut unless every journal can be reached. */
    SWEEP_SEALING,  /* Once the record is confirmed, the list of journals is complete. */
    SWEEP_SHUTTING,
    SWEEP_FETCHING,
    SWEEP_DELETING,
    SWEEP_FLUSHING,
};

struct segment {
    uint64_t place;
    uint64_t id;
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
    unsigned outstanding;
    uint64_t origin;
    struct debt debt;
    uint64_t claimed_at;
    uint64_t sealed_at; /* When the seal was first confirmed, or 0. */
    struct journal_place *journals;
    size_t journal_count;
    struct segment *segments;
    size_t segment_count;
    size_t segments_asked;
    struct fetched fetched[SEGMENTS_AT_ONCE];
    size_t fetched_count;
    size_t keys;
    bool is_impatient; /* A journal that is out of reach counts as lost. */
    bool is_busy;      /* Another proxy has the claim. */
    bool awaits_seal;
    bool has_failed;
    bool is_blocked;
    bool is_refused; /* The server will not be flushed. */
    const char *gap; /* Why hints are missing, or NULL. */
};

static struct blocks *blocks_of(const struct sweep *sweep)
{
    return fleet_blocks(sweep->fleet);
}

static struct fleet_key claim_key(const struct sweep *sweep)
{
    const uint64_t *counts = sweep->debt.counts;
    return fleet_key("sweep", fleet_item_id(sweep->fleet, sweep->debt.server,
                                            counts[DEBT_CLOSED] + counts[DEBT_FLUSH_DONE]));
}

static struct fleet_key journal_key(const struct sweep *sweep, const char *kind,
                                    const struct journal_place *journal)
{
    return fleet_key(kind, fleet_item_id(sweep->fleet, journal->server, journal->serial));
}

/* Messages */

static void note_unreachable(struct sweep *sweep)
{
    sweep->is_blocked |= !sweep->is_impatient;
    sweep->gap = "a server that has some of its hints is out of reach";
}

static void on_done(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct sweep *sweep = message->context;
    if (outcome != OUTCOME_ANSWERED && message->server->shared_id == sweep->debt.server)
        sweep->has_failed = true;
    else if (outcome != OUTCOME_ANSWERED)
        note_unreachable(sweep);
    if (--sweep->outstanding == 0)
        loop_defer(sweep->fleet->recovery->loop, &sweep->task);
}

static void send_to(struct sweep *sweep, struct contact *contact, struct message *message,
                    message_callback *done)
{
    sweep->outstanding++;
    contact_send(contact, message, done, sweep);
}

/* Returns NULL, and notes the gap, if the place is no use. */
static struct contact *find_place(struct sweep *sweep, uint64_t id)
{
    struct contact *place = fleet_contact(sweep->fleet, id);
    if (place == NULL || place->membership == MEMBER_OF_VOTE)
        sweep->gap = "a server that had some of its hints was removed";
    else if (place->is_slow || !place->is_vouched)
        note_unreachable(sweep);
    else
        return place;
    return NULL;
}

static void ask_places(struct sweep *sweep, enum verb verb, const char *kind, uint64_t number,
                       message_callback *done)
{
    ARRAY_EACH (journal, sweep->journals, sweep->journal_count) {
        struct contact *place = find_place(sweep, journal->place);
        if (place != NULL)
            send_to(sweep, place,
                    own_classic(blocks_of(sweep), verb,
                                slice_of(journal_key(sweep, kind, journal).text), 0, number),
                    done);
    }
}

/* A full server refuses the claim, and is then swept without one. */
static void on_claimed(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct sweep *sweep = message->context;
    sweep->is_busy = reply != NULL && reply->kind == REPLY_NOT_STORED;
    on_done(message, outcome, reply);
}

static void claim(struct sweep *sweep, enum verb verb, message_callback *done)
{
    sweep->claimed_at = clock_milliseconds();
    send_to(sweep, sweep->contact,
            own_classic(blocks_of(sweep), verb, slice_of(claim_key(sweep).text), CLAIM_SECONDS, 0),
            done);
}

/* Reading the journals */

static struct slice value_or_gap(struct sweep *sweep, enum outcome outcome,
                                 const struct reply *reply)
{
    if (reply != NULL && reply->kind == REPLY_VALUE)
        return reply_value(reply);
    if (outcome == OUTCOME_ANSWERED)
        sweep->gap = LOST_HINTS;
    return SLICE("");
}

static void check_token(struct sweep *sweep, const struct message *message, uint64_t token)
{
    ARRAY_EACH (journal, sweep->journals, sweep->journal_count) {
        if (journal->place == message->server->shared_id && INDEX_TOKEN(journal->tokens) != token &&
            slice_equal(message->key, slice_of(journal_key(sweep, "index", journal).text)))
            sweep->gap = LOST_HINTS;
    }
}

static void on_index(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct sweep *sweep = message->context;
    struct slice index = value_or_gap(sweep, outcome, reply);
    if (outcome == OUTCOME_ANSWERED)
        check_token(sweep, message, journal_take_index_token(&index));
    sweep->segments = memory_resize(sweep->segments,
                                    sweep->segment_count + index.length / SEGMENT_NAME_LENGTH + 1,
                                    sizeof *sweep->segments);
    for (uint64_t id; journal_take_segment(&index, &id);)
        sweep->segments[sweep->segment_count++] = (struct segment){message->server->shared_id, id};
    if (index.length > 0)
        sweep->gap = "a journal is malformed";
    on_done(message, outcome, reply);
}

static void on_segment(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct sweep *sweep = message->context;
    struct slice value = value_or_gap(sweep, outcome, reply);
    char *bytes = memory_string(value);
    sweep->fetched[sweep->fetched_count++] =
        (struct fetched){message->server->shared_id, bytes, {bytes, value.length}};
    on_done(message, outcome, reply);
}

static void fetch_segments(struct sweep *sweep)
{
    for (size_t count = 0; count < SEGMENTS_AT_ONCE && sweep->segments_asked < sweep->segment_count;
         count++) {
        const struct segment *segment = &sweep->segments[sweep->segments_asked++];
        struct contact *place = find_place(sweep, segment->place);
        if (place != NULL)
            send_to(
                sweep, place,
                own_classic(blocks_of(sweep), VERB_GET, FLEET_KEY("segment", segment->id), 0, 0),
                on_segment);
    }
}

/* Deleting */

/* A server that does not take base64 keys has no such item. */
static void on_deleted(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct sweep *sweep = message->context;
    if (reply != NULL && reply_is(reply, REPLY_ERRORS))
        sweep->has_failed |= !message->has_binary_key || !server_is_known(message->server) ||
                             server_has(message->server, FEATURE_META_SET);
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
        if (fetched->rest.length > 0)
            sweep->gap = "a journal is malformed";
        free(fetched->bytes);
        sweep->fetched_count--;
    }
}

/* Flushing */

static bool forgets(const struct sweep *sweep)
{
    return cluster_config(sweep->fleet->recovery->cluster)->proxy.hint_overflow ==
           HINT_OVERFLOW_FORGET;
}

static void on_flushed(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct sweep *sweep = message->context;
    const char *name = message->server->address.text;
    const char *cause = sweep->gap != NULL ? sweep->gap : "the record says that it is owed a flush";
    bool is_vital = sweep->gap != NULL ||
                    sweep->debt.counts[DEBT_FLUSH_VITAL] > sweep->debt.counts[DEBT_FLUSH_DONE];
    if (reply != NULL && reply->kind == REPLY_OK) {
        server_note_flush(message->server);
        counters_increment(sweep->fleet->recovery->counters, COUNTER_FLEET_FLUSHES);
        log_limited(LOG_WARNING, "fleet %s: server %s was flushed, because %s",
                    fleet_name(sweep->fleet), name, cause);
    } else if (reply != NULL && is_vital && !forgets(sweep)) {
        sweep->has_failed = sweep->is_refused = true;
        log_limited(LOG_ERROR,
                    "server %s stays down: %s, and it refuses flush_all; allow that there, or "
                    "restart it and reload with hint_overflow = forget",
                    name, cause);
    } else if (reply != NULL) {
        log_limited(LOG_WARNING, "server %s was not flushed: it answered \"%s\"", name,
                    log_escape(reply->line).text);
    }
    on_done(message, outcome, reply);
}

static void flush_if_owed(struct sweep *sweep)
{
    const uint64_t *counts = sweep->debt.counts;
    if (counts[DEBT_FLUSH_OWED] <= counts[DEBT_FLUSH_DONE] &&
        (sweep->gap == NULL || forgets(sweep)))
        return;
    send_to(sweep, sweep->contact, own_classic(blocks_of(sweep), VERB_FLUSH_ALL, SLICE(""), 0, 0),
            on_flushed);
    claim(sweep, VERB_ADD, on_done);
}

/* Ending */

static void expire(struct sweep *sweep, uint64_t place_id, struct slice key)
{
    struct contact *place = find_place(sweep, place_id);
    if (place != NULL)
        contact_send(place,
                     own_classic(blocks_of(sweep), VERB_TOUCH, key, SWEPT_JOURNAL_SECONDS, 0), NULL,
                     NULL);
}

static void close_outages(struct sweep *sweep)
{
    struct record *record = &sweep->fleet->record;
    const struct debt *debt = &sweep->debt;
    if (sweep->gap != NULL && !forgets(sweep))
        doubts_raise(sweep->contact);
    record_raise(record, debt->server, DEBT_CLOSED, debt->counts[DEBT_OPENED]);
    record_raise(record, debt->server, DEBT_FLUSH_DONE, debt->counts[DEBT_FLUSH_OWED]);
    fleet_note_change(sweep->fleet, true);
    counters_add(sweep->fleet->recovery->counters, COUNTER_HINTS_REPAIRED, sweep->keys);
    if (sweep->contact->monitor->is_ejected)
        sweep->contact->monitor->repair.repaired_keys += sweep->keys;
    else if (sweep->keys > 0)
        log_limited(LOG_INFO,
                    "fleet %s: another proxy wrote past server %s; %zu hinted keys deleted",
                    fleet_name(sweep->fleet), sweep->contact->server->address.text, sweep->keys);
    sweep->contact->blocked_since = 0;
    ARRAY_EACH (journal, sweep->journals, sweep->journal_count) {
        expire(sweep, journal->place, slice_of(journal_key(sweep, "gate", journal).text));
        expire(sweep, journal->place, slice_of(journal_key(sweep, "index", journal).text));
    }
    ARRAY_EACH (segment, sweep->segments, sweep->segment_count)
        expire(sweep, segment->place, FLEET_KEY("segment", segment->id));
}

static void give_up(struct sweep *sweep)
{
    struct contact *contact = sweep->contact;
    uint64_t now = clock_milliseconds();
    if (sweep->is_blocked && contact->blocked_since == 0)
        contact->blocked_since = now;
    if (sweep->is_busy)
        return;
    contact->next_sweep = sweep->is_blocked ? now : now + RETRY_MS;
    /* Each attempt begins a new outage, whose first values do not last, so no proxy hurries. */
    contact_send(contact,
                 own_classic(blocks_of(sweep), sweep->is_refused ? VERB_TOUCH : VERB_DELETE,
                             slice_of(claim_key(sweep).text), REFUSED_SECONDS, 0),
                 NULL, NULL);
}

static void destroy(struct sweep *sweep)
{
    if (sweep->contact != NULL)
        sweep->contact->sweep = NULL;
    ARRAY_EACH (fetched, sweep->fetched, sweep->fetched_count)
        free(fetched->bytes);
    task_cancel(&sweep->task);
    list_remove(&sweep->node);
    free(sweep->journals);
    free(sweep->segments);
    free(sweep);
}

/* The course of a sweep */

/* Another proxy may have done the work meanwhile, and a second flush would cost hits. */
static bool is_outdated(const struct sweep *sweep)
{
    const uint64_t *then = sweep->debt.counts;
    struct debt now = contact_debt(sweep->contact);
    return sweep->fleet->record.origin != sweep->origin || !addresses_allow_sweep(sweep->contact) ||
           now.counts[DEBT_FLUSH_DONE] != then[DEBT_FLUSH_DONE] ||
           (then[DEBT_OPENED] > then[DEBT_CLOSED] && now.counts[DEBT_CLOSED] >= then[DEBT_OPENED]);
}

static void take_journals(struct sweep *sweep)
{
    const struct record *record = &sweep->fleet->record;
    sweep->journals =
        memory_resize(sweep->journals, record->journal_count + 1, sizeof *sweep->journals);
    sweep->journal_count = 0;
    ARRAY_EACH (journal, record->journals, record->journal_count) {
        if (journal->server != sweep->debt.server ||
            journal->serial > sweep->debt.counts[DEBT_OPENED])
            continue;
        sweep->journals[sweep->journal_count++] = *journal;
        find_place(sweep, journal->place);
    }
}

static void seal(struct sweep *sweep)
{
    const struct debt *debt = &sweep->debt;
    if (debt->counts[DEBT_OPENED] <= debt->counts[DEBT_CLOSED])
        return;
    record_raise(&sweep->fleet->record, debt->server, DEBT_SEALED, debt->counts[DEBT_OPENED]);
    fleet_note_change(sweep->fleet, true);
    fleet_wake(sweep->fleet, 0);
    sweep->awaits_seal = true;
    sweep->outstanding++;
}

/* A gate that cannot be shut lets writes through until every proxy has heard of the seal. */
static void note_confirmed_seal(struct sweep *sweep, uint64_t now)
{
    sweep->sealed_at = sweep->sealed_at != 0 ? sweep->sealed_at : now;
    if (sweep->contact != NULL && sweep->fleet->record.origin == sweep->origin)
        take_journals(sweep);
    if ((sweep->is_impatient || (sweep->gap != NULL && !sweep->is_blocked)) &&
        sweep->contact != NULL && now - sweep->sealed_at < FLEET_NOTICE_MS)
        return;
    sweep->awaits_seal = false;
    if (--sweep->outstanding == 0)
        loop_defer(sweep->fleet->recovery->loop, &sweep->task);
}

/* Sends what comes after the stage that has ended, and returns the stage that this begins. */
static enum sweep_stage next_stage(struct sweep *sweep)
{
    if (sweep->stage == SWEEP_CLAIMING) {
        ask_places(sweep, VERB_GET, "gate", 0, on_done);
        return SWEEP_REACHING;
    }
    if (sweep->stage == SWEEP_REACHING) {
        seal(sweep);
        return SWEEP_SEALING;
    }
    if (sweep->stage == SWEEP_SEALING) {
        ask_places(sweep, VERB_INCR, "gate", 1, on_done);
        ask_places(sweep, VERB_GET, "index", 0, on_index);
        return SWEEP_SHUTTING;
    }
    if (sweep->fetched_count > 0) {
        delete_keys(sweep);
        return SWEEP_DELETING;
    }
    if (sweep->segments_asked < sweep->segment_count) {
        fetch_segments(sweep);
        return SWEEP_FETCHING;
    }
    flush_if_owed(sweep);
    return SWEEP_FLUSHING;
}

static void advance(struct task *task)
{
    struct sweep *sweep = CONTAINER_OF(task, struct sweep, task);
    while (sweep->outstanding == 0) {
        bool has_failed = sweep->contact == NULL || sweep->has_failed || sweep->is_blocked ||
                          sweep->is_busy || is_outdated(sweep);
        if (!has_failed && sweep->stage != SWEEP_FLUSHING) {
            sweep->stage = next_stage(sweep);
            if (clock_milliseconds() - sweep->claimed_at >= SECOND_MS)
                claim(sweep, VERB_TOUCH, on_done);
            continue;
        }
        if (!has_failed)
            close_outages(sweep);
        else if (sweep->contact != NULL)
            give_up(sweep);
        destroy(sweep);
        return;
    }
}

static void start(struct contact *contact, uint64_t now)
{
    struct fleet *fleet = contact->fleet;
    struct sweep *sweep = contact->sweep = memory_zeroed(1, sizeof *sweep);
    *sweep = (struct sweep){.task.run = advance, .fleet = fleet, .contact = contact};
    list_append(&fleet->sweeps, &sweep->node);
    sweep->origin = fleet->record.origin;
    sweep->debt = contact_debt(contact);
    sweep->is_impatient =
        contact->blocked_since != 0 && now - contact->blocked_since >= BLOCKED_PATIENCE_MS;
    take_journals(sweep);
    /* A proxy that is sure to fail must not take the claim from one that may not. */
    sweep->is_busy = sweep->is_blocked;
    if (sweep->is_busy)
        advance(&sweep->task);
    else
        claim(sweep, VERB_ADD, on_claimed);
}

static bool is_due(const struct contact *contact, uint64_t now)
{
    const struct monitor *monitor = contact->monitor;
    if (contact->sweep != NULL || now < contact->next_sweep || !contact_is_member(contact))
        return false;
    if (monitor->phase == PHASE_SERVING)
        return now - contact->debt.owed_since >= SHORTEST_OUTAGE_MS;
    return monitor->phase == PHASE_REPAIRING &&
           now - contact->view.confirmed_at >= SHORTEST_OWN_OUTAGE_MS &&
           (!monitor->is_ejected || now - monitor->answered_at >= THAW_MS);
}

void sweeps_start(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    LIST_EACH (node, &fleet->sweeps) {
        struct sweep *sweep = CONTAINER_OF(node, struct sweep, node);
        if (sweep->awaits_seal)
            note_confirmed_seal(sweep, now);
    }
    CONTACTS_EACH (contact, fleet) {
        /* Only an outage that no proxy at all has been able to sweep counts as lost. */
        if (contact->blocked_since < contact->debt.owed_since || contact->is_slow)
            contact->blocked_since = 0;
        if (!debt_is_owed(contact_debt(contact)) || !is_due(contact, now) ||
            !addresses_allow_sweep(contact))
            continue;
        /* Its copy of the record may show that it is owed more. */
        if (contact->is_slow || now - contact->copy.answered_at >= SECOND_MS) {
            copy_sync(contact);
            fleet_wake(fleet, contact->is_slow ? RETRY_MS : COPY_WAIT_MS);
        } else {
            start(contact, now);
        }
    }
}

void sweep_orphan(struct contact *contact)
{
    if (contact->sweep != NULL)
        contact->sweep->contact = NULL;
}

void sweeps_free(struct fleet *fleet)
{
    LIST_EACH (node, &fleet->sweeps)
        destroy(CONTAINER_OF(node, struct sweep, node));
}
