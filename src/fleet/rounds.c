#include "fleet/rounds.h"

#include "base/log.h"
#include "fleet/addresses.h"
#include "fleet/copy.h"
#include "fleet/debts.h"
#include "fleet/directory.h"
#include "fleet/opening.h"
#include "fleet/quarantines.h"
#include "fleet/schedule.h"
#include "fleet/silences.h"
#include "fleet/steps.h"
#include "fleet/upkeep.h"

#define WATCH_MS 25
#define QUIET_MS (3 * SECOND_MS)
#define MOST_RETRIES 2
#define IDLE_CONNECTION_MS (3 * SECOND_MS)
#define UNCONFIRMED_MS 10
#define RESOLVING_MS 300
#define LONGEST_SEARCH_MS (2 * SECOND_MS)
#define LATER_FORMAT_MS (10 * SECOND_MS)

static void await_answers(struct fleet *fleet)
{
    fleet->round.is_running = true;
    timer_start(&fleet->round.deadline, WATCH_MS);
    loop_defer(fleet->recovery->loop, &fleet->round.advance);
}

static void end(struct fleet *fleet)
{
    struct round_state *round = &fleet->round;
    round->is_running = false;
    timer_stop(&round->deadline);
    round->next_at = UINT64_MAX;
    fleet_wake(fleet, round->wanted_after);
    /* A change of the record takes a block for each server, which an idle proxy does not need. */
    blocks_trim(fleet_blocks(fleet));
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

/*
 * The first server that two proxies both reach is among these, unless many are out for one. Returns
 * whether there are others.
 */
static bool ask_witnesses(struct fleet *fleet)
{
    size_t count = 0;
    CONTACTS_EACH (contact, fleet) {
        if (contact_is_member(contact) && !contact->is_slow && count++ < FLEET_WITNESSES &&
            !contact->is_asked)
            ask(contact);
    }
    return count > FLEET_WITNESSES;
}

static void publish_to_witnesses(struct fleet *fleet)
{
    fleet->round.witnessed = ask_witnesses(fleet) ? fleet->revision : 0;
    fleet->round.witnessed_at = fleet->round.began;
}

/* The proxy that has made the last of some changes brings all the other copies up to date. */
static void ask_the_rest(struct fleet *fleet)
{
    struct round_state *round = &fleet->round;
    if (round->witnessed == 0 || round->witnessed != fleet->revision ||
        round->began - round->witnessed_at < QUIET_MS)
        return;
    round->witnessed = 0;
    CONTACTS_EACH (contact, fleet) {
        if (contact_is_member(contact) && !contact->is_slow && !contact->is_asked &&
            contact->server->state == SERVER_UP)
            copy_sync(contact);
    }
}

/* Returns how many there are. */
static size_t choose_anchors(struct fleet *fleet)
{
    size_t count = 0;
    enum membership membership = MEMBER_OF_NOTHING;
    CONTACTS_EACH (contact, fleet) {
        contact->is_anchor = count < FLEET_ANCHORS && contact->membership <= membership &&
                             contact->is_vouched && !contact->is_slow;
        membership = contact->is_anchor ? contact->membership : membership;
        count += contact->is_anchor;
    }
    return count;
}

/*
 * A server that is down is left to its monitor's probes, unless it would be an anchor. Those wait
 * for one that flaps, and meanwhile it may have the only copy that the other proxies reach.
 */
static void retry_slow_contacts(struct fleet *fleet, uint64_t now, bool lacks_anchors)
{
    size_t count = 0;
    CONTACTS_EACH (contact, fleet) {
        const struct monitor *monitor = contact->monitor;
        bool has_returned = monitor->answered_at + FLEET_RETRY_MS > contact->retry_at;
        bool is_due =
            !contact->is_vouched
                ? now >= contact->retry_at || now - contact->created_at < FLEET_RETRY_MS ||
                      contact->server->state == SERVER_HOLDING
                : contact->is_slow && (lacks_anchors || contact->server->state != SERVER_DOWN) &&
                      (has_returned || (now >= contact->retry_at && count++ < MOST_RETRIES));
        if (is_due && !contact->copy.is_busy && contact->membership != MEMBER_OF_VOTE) {
            contact->retry_at = now + FLEET_RETRY_MS;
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
    contact->lacks_directory |= contact->is_anchor;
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
    contact->lacks_directory = true;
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
    round->asks_all = round->has_lost_copy = false;
    round->wanted_after = FLEET_PERIOD_MS;
    round->sync = fleet->recovery->cluster->fleets.syncs_wanted;
    round->publishes = fleet->must_publish || round->sync > fleet->sync_done;
    fleet->must_publish = false;
    debts_collect(fleet);
    silences_note(fleet);
    if (round->publishes)
        silences_doubt_if_alone(fleet, now);
    round->is_interrupted = false;
    bool lacks_anchors = choose_anchors(fleet) < FLEET_ANCHORS;
    CONTACTS_EACH (contact, fleet) {
        close_if_idle(contact, now);
        contact->is_asked = contact->is_asked_again = false;
        if (contact->is_anchor || ((contact->joined_in != 0 || contact->challenged_at != 0) &&
                                   !contact->is_slow && contact_is_member(contact)))
            ask(contact);
        follow_survey(contact);
    }
    /* A rival founder may have chosen other anchors. */
    if (round->sync > fleet->sync_done || (fleet->revision > 0 && fleet->followed == 0) ||
        (round->publishes && fleet->has_ring_news))
        ask_all(fleet, MEMBER_OF_OTHER_RING);
    else if (round->publishes)
        publish_to_witnesses(fleet);
    else
        ask_the_rest(fleet);
    /* The anchors may have just returned, with no proxy left to bring their copies up to date. */
    if (round->is_catching_up)
        ask_witnesses(fleet);
    fleet->has_ring_news = false;
    retry_slow_contacts(fleet, now, lacks_anchors);
    rotate(fleet, now);
    await_answers(fleet);
}

/* Acting on what was read */

static bool has_any_answer(const struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet) {
        if (contact_has_answered(contact) && contact->is_vouched)
            return true;
    }
    return false;
}

/* Whether every anchor that answered has the record or no room for it. It also sets `is_stored`. */
static bool is_confirmed(struct fleet *fleet)
{
    bool has_anchor = false, are_current = true;
    CONTACTS_EACH (contact, fleet)
        has_anchor |= contact->is_anchor && contact_has_answered(contact);
    fleet->is_stored = false;
    CONTACTS_EACH (contact, fleet) {
        if (!contact_has_answered(contact) || (has_anchor && !contact->is_anchor) ||
            contact->is_slow)
            continue;
        /* With no server of its rings left, a fleet can only change to another ring. */
        bool holds =
            contact->copy.holds == fleet->revision || contact->membership == MEMBER_OF_VOTE;
        fleet->is_stored |= holds;
        are_current &= holds || contact->copy.is_refused || !contact->is_vouched ||
                       contact->challenged_at != 0;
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

/* The servers that are out of reach may have the record, and then a rival's proxies miss writes. */
static void found_if_due(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    size_t listed = 0, answers = 0;
    bool has_outside = false, has_outside_answer = false;
    CONTACTS_EACH (contact, fleet) {
        listed += !contact->is_outside;
        answers += !contact->is_outside && contact_has_answered(contact);
        has_outside |= contact->is_outside;
        has_outside_answer |= contact->is_outside && contact_has_answered(contact);
    }
    fleet->sought_since = fleet->sought_since != 0 ? fleet->sought_since : now;
    if ((2 * answers >= listed && has_outside == has_outside_answer) ||
        now - fleet->sought_since >= LONGEST_SEARCH_MS)
        steps_found(fleet, answers < listed);
}

static void conclude_without_record(struct fleet *fleet)
{
    if (!fleet->is_visitor)
        found_if_due(fleet);
    fleet->is_missing = fleet->record.origin == 0;
    /* A visitor would give up, so it waits for the slow servers too. */
    CONTACTS_EACH (contact, fleet)
        fleet->is_missing &= !(fleet->is_visitor && contact->copy.is_busy && !contact->has_failed);
    set_blind(fleet, fleet->is_missing, NULL);
}

static void act(struct fleet *fleet)
{
    bool confirms = is_confirmed(fleet);
    fleet->round.members_heard = 0;
    CONTACTS_EACH (contact, fleet)
        fleet->round.members_heard += contact_has_answered(contact) && contact_is_member(contact);
    if (fleet->round.has_lost_copy && fleet->round.members_heard == 1)
        fleet->round.restored_by = clock_milliseconds() + FLEET_RESTORING_MS;

    if (fleet->only_looks) {
        fleet->has_served |= fleet->followed > 0 && confirms;
        set_blind(fleet, false, NULL);
        return;
    }
    if (fleet->followed > 0 && (confirms || fleet->has_served)) {
        addresses_follow(fleet, confirms);
        quarantines_follow(fleet, confirms);
        debts_follow(fleet, confirms && fleet->is_stored);
        fleet->has_served = true;
        fleet->round.is_catching_up = false;
        fleet->read_at = fleet->round.began;
    }
    set_blind(fleet, false, NULL);
    if (!confirms || fleet->must_publish) {
        fleet_wake(fleet, UNCONFIRMED_MS);
        return;
    }
    fleet->sync_done = fleet->round.sync;
    if (fleet->has_served) {
        schedule_sweeps(fleet);
        upkeep_follow(fleet);
    }
    if (fleet->has_served && fleet->is_stored) {
        opening_follow(fleet);
        directories_follow(fleet);
    }
    steps_take(fleet);
    fleet->validity_changed(fleet);
}

static void conclude_reading(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    silences_measure_round_trip(fleet);
    if (!has_any_answer(fleet)) {
        fleet->sync_done = fleet->contact_count == 0 ? fleet->round.sync : fleet->sync_done;
        fleet->must_publish |= fleet->round.publishes;
        /* These servers are not merely slow, so the end of this isolation must be noticed. */
        fleet->round.forgot_at = fleet->round.rejoined_at = 0;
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

/* Once the lease is due, a round waits only for the anchors, and not while they are written to. */
static bool is_awaited(const struct contact *contact)
{
    const struct fleet *fleet = contact->fleet;

    bool is_needed = contact->is_anchor || fleet->round.is_catching_up || !has_any_answer(fleet);
    return contact->is_asked && contact->copy.is_busy &&
           !(fleet_is_lease_due(fleet) && (contact_has_answered(contact) || !is_needed));
}

static void advance(struct task *task)
{
    struct fleet *fleet = CONTAINER_OF(task, struct fleet, round.advance);
    struct round_state *round = &fleet->round;
    bool awaits_any = false;
    if (!round->is_running)
        return;
    silences_note_interruptions(fleet, clock_milliseconds());
    if (round->is_interrupted) {
        fleet->must_publish |= round->publishes;
        fleet_wake(fleet, 0);
        end(fleet);
        return;
    }
    silences_ask_again(fleet);
    CONTACTS_EACH (contact, fleet) {
        if (is_awaited(contact) && !contact->is_slow)
            return;
        awaits_any |= is_awaited(contact);
    }
    if ((!has_any_answer(fleet) || fleet->revision == 0) && !round->asks_all) {
        round->asks_all = true;
        ask_all(fleet, MEMBER_OF_VOTE);
        await_answers(fleet);
    } else if (has_any_answer(fleet) || !awaits_any) {
        conclude_reading(fleet);
        if (has_any_answer(fleet) && fleet->record.generation > 0)
            fleet->steer(fleet);
        end(fleet);
    }
}

/* If the anchors are all silent at the start, the other servers may not be. */
static void on_deadline(struct timer *timer)
{
    struct fleet *fleet = CONTAINER_OF(timer, struct fleet, round.deadline);
    struct round_state *round = &fleet->round;
    silences_note(fleet);
    if (fleet->revision == 0 && !round->asks_all &&
        clock_milliseconds() - round->began >= fleet_patience(fleet)) {
        round->asks_all = true;
        ask_all(fleet, MEMBER_OF_VOTE);
    }
    await_answers(fleet);
}

void rounds_start(struct fleet *fleet)
{
    struct round_state *round = &fleet->round;
    round->advance.run = advance;
    round->is_catching_up = true;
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
