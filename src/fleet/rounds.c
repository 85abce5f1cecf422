#include "fleet/rounds.h"

#include "base/log.h"
#include "fleet/addresses.h"
#include "fleet/copy.h"
#include "fleet/debts.h"
#include "fleet/directory.h"
#include "fleet/opening.h"
#include "fleet/quarantines.h"
#include "fleet/schedule.h"
#include "fleet/steps.h"
#include "fleet/upkeep.h"
#include "recovery/location.h"

#define PERIOD_MS 270
#define WATCH_MS 25
#define PAUSE_MS (2 * PERIOD_MS)
#define ANCHORS 4
/* A change that is no step of the rings goes to this many servers at once. */
#define WITNESSES 8
#define QUIET_MS (3 * SECOND_MS)
#define RETRY_MS SECOND_MS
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

static bool has_answered(const struct contact *contact)
{
    return contact->is_asked && contact->copy.read_in == contact->fleet->round.number;
}

static bool is_lease_due(const struct fleet *fleet)
{
    return fleet->has_served && clock_milliseconds() - fleet->read_at >= LEASE_MS * 2 / 3;
}

/* Measuring */

static void measure_round_trip(struct fleet *fleet)
{
    struct numbers times = {(uint64_t[WITNESSES]){0}};
    CONTACTS_EACH (contact, fleet) {
        if (contact->copy.round_trip != 0 && contact->membership != MEMBER_OF_VOTE &&
            times.count < WITNESSES)
            times.items[times.count++] = contact->copy.round_trip - 1;
    }
    numbers_sort(times);
    fleet->round.round_trip = MIN(times.items[times.count > 0 ? (times.count - 1) / 2 : 0],
                                  pool_patience(fleet->vote.pool));
    CONTACTS_EACH (contact, fleet)
        contact->monitor->sweep_time = fleet_sweep_time(fleet);
}

/*
 * After this proxy was paused or isolated, a server that has been silent or has failed may be the
 * only one with news. TCP may have backed off for long on its connection, so it gets a new one.
 * It may also have moved meanwhile.
 */
static void forget_silences(struct fleet *fleet, uint64_t now)
{
    fleet->round.is_interrupted = fleet->round.is_catching_up = true;
    fleet->round.was_isolated = false;
    fleet->round.forgot_at = now;
    CONTACTS_EACH (contact, fleet) {
        contact->progress_at = now;
        if (contact->is_slow && !connection_is_idle(&contact->connection))
            connection_close(&contact->connection, OUTCOME_LOST);
        if (contact->monitor->is_ejected)
            location_look_up(contact->monitor);
        contact->is_slow = contact->has_failed = false;
    }
}

/* If every server is always slow, each round looks like the end of an isolation. */
static void note_interruptions(struct fleet *fleet, uint64_t now)
{
    struct round_state *round = &fleet->round;
    bool was_paused = round->watched_at != 0 && now - round->watched_at >= PAUSE_MS;
    bool is_isolated = true;
    round->watched_at = now;
    CONTACTS_EACH (contact, fleet)
        is_isolated &= contact->is_slow || !contact_is_member(contact);
    bool has_rejoined = fleet->has_served && round->was_isolated && !is_isolated;
    round->rejoined_at = has_rejoined ? now : round->rejoined_at;
    if (was_paused || has_rejoined)
        forget_silences(fleet, now);
    else
        round->was_isolated = is_isolated && now - round->rejoined_at >= 2 * RETRY_MS;
}

/*
 * An anchor whose replies trickle in is never silent for long, and one change of its copy takes
 * three of them. It must not cost the lease, and so hold up the keys of all other servers.
 */
static void note_laggards(struct fleet *fleet, uint64_t now)
{
    const struct round_state *round = &fleet->round;
    uint64_t fastest = UINT64_MAX;
    if (!round->is_running || round->is_catching_up || !is_lease_due(fleet))
        return;
    CONTACTS_EACH (contact, fleet) {
        if (contact->is_anchor && has_answered(contact))
            fastest = MIN(fastest, contact->copy.round_trip);
    }
    if (fastest == UINT64_MAX || now - round->began < FLEET_SHORTEST_PATIENCE_MS + 2 * fastest)
        return;
    CONTACTS_EACH (contact, fleet)
        contact->is_slow |= contact->is_anchor && contact->copy.is_busy && !has_answered(contact) &&
                            !contact->copy.is_connecting;
}

/* A proxy that is catching up may have no other way to the copies that the others have written. */
static void ask_at_new_address(struct contact *contact)
{
    const struct round_state *round = &contact->fleet->round;
    if (!round->is_running || !round->is_catching_up || !contact->is_asked)
        return;
    contact->is_slow = contact->has_failed = false;
    copy_sync(contact);
}

/* Until some server has answered, nothing shows how far away they are. */
static void note_silences(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    bool has_answer = false;
    note_interruptions(fleet, now);
    measure_round_trip(fleet);
    CONTACTS_EACH (contact, fleet)
        has_answer |= contact->copy.first_answered_at != 0;
    CONTACTS_EACH (contact, fleet) {
        const struct connection *connection = &contact->connection;
        if (addresses_follow_monitor(contact))
            ask_at_new_address(contact);
        if (connection->stream.bytes_read != contact->bytes_read)
            contact->progress_at = now;
        contact->bytes_read = connection->stream.bytes_read;
        uint64_t connecting =
            connection->handshake.stage == HANDSHAKE_GREETING ? fleet->round.round_trip : 0;
        contact->is_slow |= has_answer && !connection_is_idle(connection) &&
                            now - contact->progress_at >= fleet_patience(fleet) + connecting;
    }
    note_laggards(fleet, now);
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
        if (contact_is_member(contact) && !contact->is_slow && count++ < WITNESSES &&
            !contact->is_asked)
            ask(contact);
    }
    return count > WITNESSES;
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
        contact->is_anchor = count < ANCHORS && contact->membership <= membership &&
                             contact->is_vouched && !contact->is_slow;
        membership = contact->is_anchor ? contact->membership : membership;
        count += contact->is_anchor;
    }
    return count;
}

/* Whether it has given up on every server that the other proxies may have as an anchor. */
static bool may_be_alone(const struct fleet *fleet)
{
    size_t count = 0;
    CONTACTS_EACH (contact, fleet) {
        if (!contact_is_member(contact) || contact_debt(contact).deserted_at != 0)
            continue;
        if (!contact->is_slow)
            return false;
        if (++count == ANCHORS)
            return true;
    }
    return false;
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
        bool has_returned = monitor->answered_at + RETRY_MS > contact->retry_at;
        bool is_due =
            !contact->is_vouched
                ? now >= contact->retry_at || now - contact->created_at < RETRY_MS ||
                      contact->server->state == SERVER_HOLDING
                : contact->is_slow && (lacks_anchors || contact->server->state != SERVER_DOWN) &&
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
    round->wanted_after = PERIOD_MS;
    round->sync = fleet->recovery->cluster->fleets.syncs_wanted;
    round->publishes = fleet->must_publish || round->sync > fleet->sync_done;
    fleet->must_publish = false;
    debts_collect(fleet);
    note_silences(fleet);
    if (round->publishes && now - round->forgot_at >= 2 * fleet_patience(fleet) &&
        may_be_alone(fleet))
        forget_silences(fleet, now);
    round->is_interrupted = false;
    bool lacks_anchors = choose_anchors(fleet) < ANCHORS;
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
        answers += !contact->is_outside && has_answered(contact);
        has_outside |= contact->is_outside;
        has_outside_answer |= contact->is_outside && has_answered(contact);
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
        fleet->round.members_heard += has_answered(contact) && contact_is_member(contact);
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
    measure_round_trip(fleet);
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
           !(is_lease_due(fleet) && (has_answered(contact) || !is_needed));
}

/*
 * A connection that has gone stale says nothing of its server, which may have restarted long ago
 * and have the only news. Nor does one from before a pause.
 */
static void ask_again_if_cut_short(struct contact *contact, uint64_t now)
{
    const struct round_state *round = &contact->fleet->round;
    if (!contact->is_asked || contact->is_asked_again || contact->copy.is_busy ||
        has_answered(contact) || now - round->began >= fleet_patience(contact->fleet) ||
        (contact->is_slow && now - round->forgot_at >= fleet_patience(contact->fleet)))
        return;
    contact->is_asked_again = true;
    contact->is_slow = contact->has_failed = false;
    copy_sync(contact);
}

static void advance(struct task *task)
{
    struct fleet *fleet = CONTAINER_OF(task, struct fleet, round.advance);
    struct round_state *round = &fleet->round;
    bool awaits_any = false;
    if (!round->is_running)
        return;
    note_interruptions(fleet, clock_milliseconds());
    if (round->is_interrupted) {
        fleet->must_publish |= round->publishes;
        fleet_wake(fleet, 0);
        end(fleet);
        return;
    }
    CONTACTS_EACH (contact, fleet)
        ask_again_if_cut_short(contact, clock_milliseconds());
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
    note_silences(fleet);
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
