#include "fleet/rounds.h"

#include "base/log.h"
#include "fleet/addresses.h"
#include "fleet/copy.h"
#include "fleet/debts.h"
#include "fleet/doubts.h"
#include "fleet/opening.h"
#include "fleet/steps.h"
#include "fleet/sweep.h"

#define PERIOD_MS 270
#define DEADLINE_MS 150
#define PROGRESS_MS 50
#define LONGEST_ROUND_MS 500
#define ANCHORS 4
#define ROTATION_MS (4 * SECOND_MS)
#define RETRY_MS SECOND_MS
#define MOST_RETRIES 2
#define IDLE_CONNECTION_MS (3 * SECOND_MS)
#define UNCONFIRMED_MS 10
#define RESOLVING_MS 300
#define LONGEST_SEARCH_MS (10 * SECOND_MS)
#define LATER_FORMAT_MS (10 * SECOND_MS)

static void enter(struct fleet *fleet, enum round_stage stage)
{
    struct round_state *round = &fleet->round;
    round->stage = stage;
    round->is_overdue = false;
    if (stage == ROUND_IDLE) {
        timer_stop(&round->deadline);
        round->next_at = UINT64_MAX;
        fleet_wake(fleet, round->wanted_after);
    } else {
        timer_start(&round->deadline, DEADLINE_MS);
        loop_defer(fleet->recovery->loop, &round->advance);
    }
}

/* Choosing whom to ask */

static void ask(struct contact *contact)
{
    contact->is_asked = true;
    copy_sync(contact);
}

static void ask_all(struct fleet *fleet, enum membership last)
{
    CONTACTS_EACH (contact, fleet) {
        if (!contact->is_asked && contact->membership <= last)
            ask(contact);
    }
}

static void choose_anchors(struct fleet *fleet)
{
    size_t count = 0;
    enum membership membership = MEMBER_OF_NOTHING;
    CONTACTS_EACH (contact, fleet) {
        contact->is_anchor = count < ANCHORS && contact->membership <= membership &&
                             contact->is_vouched && !contact->is_slow;
        membership = contact->is_anchor ? contact->membership : membership;
        count += contact->is_anchor;
    }
}

/* A server that is down is left to its monitor's probes. */
static void retry_slow_contacts(struct fleet *fleet, uint64_t now)
{
    size_t count = 0;
    CONTACTS_EACH (contact, fleet) {
        const struct monitor *monitor = contact->monitor;
        bool has_returned = monitor->answered_at + RETRY_MS > contact->retry_at;
        bool is_due =
            !contact->is_vouched
                ? now >= contact->retry_at || now - contact->created_at < RETRY_MS
                : contact->is_slow && contact->server->state != SERVER_DOWN &&
                      (has_returned || (now >= contact->retry_at && count++ < MOST_RETRIES));
        if (is_due && !contact->copy.is_busy && contact->membership != MEMBER_OF_VOTE) {
            contact->retry_at = now + RETRY_MS;
            ask(contact);
        }
    }
}

/* Copies that nobody reads get evicted, and a proxy that starts may know no other server. */
static void rotate(struct fleet *fleet, uint64_t now)
{
    struct round_state *round = &fleet->round;
    if (now - round->rotated_at < ROTATION_MS || fleet->contact_count == 0)
        return;
    round->rotated_at = now;
    struct contact *contact = fleet->contacts[round->rotation++ % fleet->contact_count];
    if (contact->is_asked || contact->is_slow || !contact_is_member(contact) ||
        !connection_is_idle(&contact->connection))
        return;
    if (fleet->has_served && contact->server->state == SERVER_UP && !contact->was_missed)
        copy_survey(contact);
    else
        copy_sync(contact);
}

static void follow_survey(struct contact *contact)
{
    if (contact->odd_records_seen == contact->monitor->odd_records)
        return;
    contact->odd_records_seen = contact->monitor->odd_records;
    if (!contact->is_asked && contact_is_member(contact))
        copy_sync(contact);
}

/* Only the anchors keep a connection from every proxy. */
static void close_if_idle(struct contact *contact, uint64_t now)
{
    struct connection *connection = &contact->connection;
    bool is_needed = contact->is_anchor || now - contact->used_at < IDLE_CONNECTION_MS;
    if (!connection_is_idle(connection) || is_needed)
        return;
    if (stream_is_open(&connection->stream))
        connection_abandon(connection, NULL);
    contact->copy.cas = 0;
}

static bool awaits_names(const struct fleet *fleet, uint64_t now)
{
    CONTACTS_EACH (contact, fleet) {
        if (!fleet->has_served && now - contact->created_at < RESOLVING_MS &&
            server_endpoint(contact->server).length == 0)
            return true;
    }
    return false;
}

static void begin(struct timer *timer)
{
    struct fleet *fleet = CONTAINER_OF(timer, struct fleet, round.next);
    struct round_state *round = &fleet->round;
    uint64_t now = clock_milliseconds();
    if (awaits_names(fleet, now)) {
        timer_start(timer, UNCONFIRMED_MS);
        return;
    }
    round->number++;
    round->began = now;
    round->asks_all = false;
    round->wanted_after = PERIOD_MS;
    round->sync = fleet->recovery->cluster->fleets.syncs_wanted;
    round->publishes = fleet->must_publish || round->sync > fleet->sync_done;
    fleet->must_publish = false;
    debts_collect(fleet);
    choose_anchors(fleet);
    CONTACTS_EACH (contact, fleet) {
        close_if_idle(contact, now);
        contact->is_asked = false;
        if (contact->is_anchor ||
            (contact->joined_in != 0 && !contact->is_slow && contact_is_member(contact)))
            ask(contact);
        follow_survey(contact);
    }
    /* A rival founder may have chosen other anchors. */
    if (round->publishes || (fleet->revision > 0 && fleet->followed == 0))
        ask_all(fleet, MEMBER_OF_OTHER_RING);
    retry_slow_contacts(fleet, now);
    rotate(fleet, now);
    enter(fleet, ROUND_READING);
}

/* Acting on what was read */

static bool has_answered(const struct contact *contact)
{
    return contact->is_asked && contact->copy.read_in == contact->fleet->round.number;
}

static bool has_any_answer(const struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet) {
        if (has_answered(contact) && contact->is_vouched)
            return true;
    }
    return false;
}

/* Whether every anchor that answered has the record or no room for it. It also sets `is_stored`. */
static bool is_confirmed(struct fleet *fleet)
{
    bool has_anchor = false, are_current = true;
    CONTACTS_EACH (contact, fleet)
        has_anchor |= contact->is_anchor && has_answered(contact);
    fleet->is_stored = false;
    CONTACTS_EACH (contact, fleet) {
        if (!has_answered(contact) || (has_anchor && !contact->is_anchor) || contact->is_slow)
            continue;
        /* With no server of its rings left, a fleet can only change to another ring. */
        bool holds =
            contact->copy.holds == fleet->revision || contact->membership == MEMBER_OF_VOTE;
        fleet->is_stored |= holds;
        are_current &= holds || contact->copy.is_refused || !contact->is_vouched;
    }
    return are_current && !fleet->must_publish;
}

static void set_blind(struct fleet *fleet, bool is_blind, const char *cause)
{
    if (is_blind && !fleet->is_blind && cause != NULL && fleet->contact_count > 0)
        log_limited(LOG_WARNING, "fleet %s: this proxy serves misses, because %s",
                    fleet_name(fleet), cause);
    fleet->is_blind = is_blind;
    debts_enforce(fleet);
}

/* The servers that are out of reach may have the record, and a rival would have all flushed. */
static bool may_found(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    size_t answers = 0;
    CONTACTS_EACH (contact, fleet)
        answers += has_answered(contact);
    fleet->sought_since = fleet->sought_since != 0 ? fleet->sought_since : now;
    return 2 * answers >= fleet->contact_count || now - fleet->sought_since >= LONGEST_SEARCH_MS;
}

static void conclude_without_record(struct fleet *fleet)
{
    if (!fleet->is_visitor && may_found(fleet))
        steps_found(fleet);
    fleet->is_missing = fleet->record.origin == 0;
    set_blind(fleet, fleet->is_missing, NULL);
}

static void act(struct fleet *fleet)
{
    bool confirms = is_confirmed(fleet);
    if (fleet->followed > 0 && (confirms || fleet->has_served)) {
        addresses_follow(fleet, confirms);
        doubts_follow(fleet);
        debts_follow(fleet, confirms && fleet->is_stored);
        fleet->has_served = true;
        fleet->read_at = fleet->round.began;
    }
    set_blind(fleet, false, NULL);
    if (!confirms || fleet->must_publish) {
        fleet_wake(fleet, UNCONFIRMED_MS);
        return;
    }
    fleet->sync_done = fleet->round.sync;
    opening_extend_gates(fleet);
    if (fleet->has_served)
        sweeps_start(fleet);
    steps_take(fleet);
    fleet->validity_changed(fleet);
    if (fleet->has_served && !fleet->must_publish && fleet->is_stored && opening_begin(fleet))
        enter(fleet, ROUND_CREATING);
}

static void conclude_reading(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    if (!has_any_answer(fleet)) {
        fleet->sync_done = fleet->contact_count == 0 ? fleet->round.sync : fleet->sync_done;
        fleet->must_publish |= fleet->round.publishes;
        set_blind(fleet, true, "no server answers");
    } else if (fleet->later_format_at != 0 && now - fleet->later_format_at < LATER_FORMAT_MS) {
        set_blind(fleet, true, "its record is of a later release's format");
    } else if (fleet->record.origin == 0) {
        conclude_without_record(fleet);
    } else if (steps_follow(fleet)) {
        /* The new rings may have other anchors, which may know of later steps. */
        fleet_wake(fleet, 0);
    } else if (fleet->obstacle.text[0] != '\0') {
        set_blind(fleet, true, NULL);
    } else {
        act(fleet);
    }
}

/* Waiting */

static bool is_busy(const struct contact *contact)
{
    bool is_reading = contact->fleet->round.stage == ROUND_READING;
    return contact->is_asked && (is_reading ? contact->copy.is_busy : contact->creations > 0);
}

static void advance(struct task *task)
{
    struct fleet *fleet = CONTAINER_OF(task, struct fleet, round.advance);
    struct round_state *round = &fleet->round;
    bool awaits_any = false, awaits_quick = false;
    CONTACTS_EACH (contact, fleet) {
        contact->is_slow |= round->stage != ROUND_IDLE && round->is_overdue && is_busy(contact);
        awaits_any |= is_busy(contact);
        awaits_quick |= is_busy(contact) && !contact->is_slow;
        /* This runs after each reply, and the anchors are the first of what may be hundreds. */
        if (awaits_quick && !round->is_overdue)
            return;
    }
    if (round->stage == ROUND_IDLE || awaits_quick)
        return;
    bool needs_more =
        round->stage == ROUND_READING && (!has_any_answer(fleet) || fleet->revision == 0);
    if (needs_more && !round->asks_all) {
        round->asks_all = true;
        ask_all(fleet, MEMBER_OF_VOTE);
        enter(fleet, ROUND_READING);
    } else if (round->stage == ROUND_CREATING) {
        opening_finish(fleet);
        enter(fleet, ROUND_IDLE);
    } else if (has_any_answer(fleet) || !awaits_any) {
        conclude_reading(fleet);
        if (round->stage == ROUND_READING)
            enter(fleet, ROUND_IDLE);
    }
}

static void on_deadline(struct timer *timer)
{
    struct fleet *fleet = CONTAINER_OF(timer, struct fleet, round.deadline);
    struct round_state *round = &fleet->round;
    uint64_t now = clock_milliseconds();
    /* A large pool takes a while, and a server that is left out cannot stand in. */
    if (round->stage == ROUND_CREATING && now - round->progress_at < PROGRESS_MS &&
        now - round->began < LONGEST_ROUND_MS) {
        timer_start(timer, PROGRESS_MS);
        return;
    }
    round->is_overdue = true;
    loop_defer(fleet->recovery->loop, &fleet->round.advance);
}

void rounds_start(struct fleet *fleet)
{
    struct round_state *round = &fleet->round;
    round->advance.run = advance;
    round->rotation = hash_mix(fleet->recovery->cluster->seed) >> 32;
    round->rotated_at = clock_milliseconds();
    timer_init(&round->next, fleet->recovery->loop, begin);
    timer_init(&round->deadline, fleet->recovery->loop, on_deadline);
    timer_start(&round->next, 0);
}

void rounds_stop(struct fleet *fleet)
{
    timer_stop(&fleet->round.next);
    timer_stop(&fleet->round.deadline);
    task_cancel(&fleet->round.advance);
}
