#include "fleet/debts.h"

#include <stdlib.h>

#include "fleet/addresses.h"
#include "fleet/quarantines.h"
#include "fleet/steps.h"
#include "protocol/fleet_items.h"

/* A server is taken out this much before the workers would stop sending to all of them. */
#define MARGIN_MS 40
#define HOLDING_ROUND_MS 20
#define WAITING_ROUND_MS 100
#define WARY_MS (10 * SECOND_MS)
/* A lifetime is in whole seconds, and release 2 may be about to count ten of them off. */
#define DOUBT_SLACK_SECONDS 12

void debts_collect(struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet) {
        contact->debt.wants_flush |=
            outages_take_wanted_flush(&contact->server->outages, &contact->view);
    }
}

/* Doubting stand-ins */

static uint64_t doubt_seconds_left(struct debt debt)
{
    uint64_t over = debt.counts[DEBT_DOUBTS_OVER];
    return MIN(MAX(debt.counts[DEBT_DOUBTS], over) - over, JOURNAL_SECONDS);
}

void debts_doubt_stand_ins(struct contact *contact)
{
    struct fleet *fleet = contact->fleet;
    record_tidy(&fleet->record);
    struct debt debt = contact_debt(contact);
    uint64_t seconds = contact->monitor->longest_failover_ttl / SECOND_MS + DOUBT_SLACK_SECONDS;
    record_raise(&fleet->record, debt.server, DEBT_DOUBTS,
                 MAX(debt.counts[DEBT_DOUBTS_OVER] + seconds, debt.counts[DEBT_DOUBTS] + 1));
}

/* A request that waits for the record may have been routed to such a stand-in already. */
static void route_anew(struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet) {
        if (server_tells_age(contact->server, fleet->vote.pool))
            continue;
        contact->server->outages.doubts_begun++;
        monitor_notify_workers(contact->monitor);
    }
}

static void follow_doubts(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    CONTACTS_EACH (contact, fleet) {
        struct debt debt = contact_debt(contact);
        _Atomic uint64_t *until = &contact->server->stand_ins_suspect_until;
        if (doubt_seconds_left(debt) == 0)
            continue;
        if (contact->doubts_seen != debt.counts[DEBT_DOUBTS]) {
            contact->doubts_seen = debt.counts[DEBT_DOUBTS];
            bool is_news = *until <= now;
            *until = MAX(*until, now + doubt_seconds_left(debt) * SECOND_MS);
            if (is_news)
                route_anew(fleet);
        } else if (now >= *until) {
            record_raise(&fleet->record, debt.server, DEBT_DOUBTS_OVER, contact->doubts_seen);
            fleet_note_change(fleet, true);
        }
    }
}

/* Following the record */

static bool is_paid(struct debt pending, struct debt now)
{
    return now.replayed >= pending.counts[DEBT_OPENED] &&
           now.counts[DEBT_FLUSH_DONE] >= pending.counts[DEBT_FLUSH_OWED];
}

/*
 * A copy that has just been lost may have shown an outage, and is yet to be restored. And a proxy
 * that is writing past a server cannot put its next outage into that server's own copy. A server
 * outside the rings has none.
 */
static bool may_hide_outage(const struct contact *contact, struct debt debt)
{
    const struct round_state *round = &contact->fleet->round;
    return round->has_lost_copy || round->members_heard == 0 ||
           (debt_is_behind(debt) && round->members_heard == 1 &&
            contact->copy.read_in == round->number);
}

static void follow_cleanness(struct contact *contact, struct debt debt)
{
    struct debt_state *state = &contact->debt;
    const struct round_state *round = &contact->fleet->round;
    uint64_t read_at = round->began;
    if (state->sealed != debt.counts[DEBT_SEALED])
        state->sealed_at = clock_milliseconds();
    state->sealed = debt.counts[DEBT_SEALED];
    if (is_paid(state->pending, debt)) {
        state->clean_as_of = debt_is_behind(debt) ? state->pending_at : read_at;
        state->pending = debt;
        state->owed_since = read_at;
    }
    if (debt.counts[DEBT_OPENED] == state->pending.counts[DEBT_OPENED] &&
        debt.counts[DEBT_FLUSH_OWED] == state->pending.counts[DEBT_FLUSH_OWED] &&
        !may_hide_outage(contact, debt))
        state->pending_at = read_at;
}

/* The debt as far as this proxy may act on it. */
static struct debt usable_debt(const struct contact *contact)
{
    struct debt debt = contact_debt(contact);
    if (!quarantines_are_in_force(contact))
        debt.replayed = debt.counts[DEBT_CLOSED];
    return debt;
}

/* Whether other proxies use a server that is out here */

static bool have_all_left(const struct contact *contact, uint64_t newest)
{
    const struct outage_view *view = &contact->view;
    return debt_is_left_by_all(contact_debt(contact)) ||
           (newest != 0 && newest == view->facts.newest &&
            contact->fleet->round.began >= view->confirmed_at + FLEET_NOTICE_MS);
}

/* The others are known to reach the server once they have replayed that outage. */
static void begin_dispute(struct contact *contact, uint64_t serial)
{
    contact->debt.disputed_at = clock_milliseconds();
    contact->debt.disputed_serial = serial;
}

/* A server that returns for all must cost no error, so this proxy first tries it once more. */
static enum others settle_dispute(struct contact *contact)
{
    struct debt_state *state = &contact->debt;
    struct monitor *monitor = contact->monitor;
    if (monitor->phase == PHASE_WAITING && monitor->probed_at < state->disputed_at)
        monitor_probe_again(monitor);
    if (monitor->phase > PHASE_PROBING || monitor->probed_in_vain_at < state->disputed_at ||
        contact_debt(contact).replayed < state->disputed_serial)
        return OTHERS_MAY_REACH;
    state->wary_until = clock_milliseconds() + WARY_MS;
    return OTHERS_REACH;
}

static enum others judge_others(struct contact *contact, uint64_t newest)
{
    struct debt_state *state = &contact->debt;
    enum others before = contact->view.facts.others;
    bool has_served =
        contact->monitor->phase == PHASE_SERVING || state->ejections != contact->server->ejections;
    bool is_sealed_anew = state->sealed_at >= contact->fleet->round.began;
    state->ejections = contact->server->ejections;
    if (have_all_left(contact, newest))
        return OTHERS_HAVE_LEFT;
    if (has_served) {
        begin_dispute(contact, contact_debt(contact).replayed + 1);
        return clock_milliseconds() < state->wary_until ? OTHERS_MAY_REACH : OTHERS_SILENT;
    }
    if (before == OTHERS_SILENT && !is_sealed_anew)
        return OTHERS_SILENT;
    if (before == OTHERS_SILENT || before == OTHERS_HAVE_LEFT)
        begin_dispute(contact, contact_debt(contact).counts[DEBT_SEALED]);
    return settle_dispute(contact);
}

/* Telling the workers */

/* An outage is written to only once it is confirmed, for only then will it be swept. */
static void tell_workers(struct contact *contact, struct debt debt, bool is_confirmed)
{
    struct fleet *fleet = contact->fleet;
    struct outage_view *view = &contact->view;
    struct outage_facts facts = view->facts;
    facts.is_behind = debt_is_behind(debt);
    facts.is_abandoned = debt.deserted_at != 0 && steps_give_up_on_dead(fleet);
    facts.next = fleet_item_id(fleet, debt.server, debt.replayed + 1);
    facts.sweep = fleet_sweep_id(fleet, debt);
    if (is_confirmed)
        facts.serial = debt.counts[DEBT_OPENED];
    bool is_open = facts.serial > MAX(debt.replayed, debt.counts[DEBT_SEALED]);
    facts.newest = is_open ? fleet_item_id(fleet, debt.server, facts.serial) : 0;
    facts.others = judge_others(contact, facts.newest);
    bool is_news = facts.next != view->facts.next || facts.is_behind != view->facts.is_behind;
    /* It rises on both sides of the change, since a copy may begin or end in between. */
    fleet->recovery->cluster->fleets.debt_changes += is_news;
    /* Another proxy's sweep may have flushed the server. */
    if (is_news && !facts.is_behind)
        fill_doubt(&contact->server->fill);
    outages_tell(&contact->server->outages, view, facts);
    fleet->recovery->cluster->fleets.debt_changes += is_news;
    /* Conditional commands may be waiting for that moment. */
    if (is_open && view->confirmed_at + FLEET_NOTICE_MS > fleet->round.began &&
        facts.others != OTHERS_HAVE_LEFT)
        fleet_wake(fleet, view->confirmed_at + FLEET_NOTICE_MS - fleet->round.began);
}

/* An outage that was about to be opened is asked for again if some write still needs it. */
static void forget_origin(struct contact *contact)
{
    contact->wanted_since = 0;
    contact->debt = (struct debt_state){.wants_flush = contact->debt.wants_flush};
    outages_forget(&contact->server->outages, &contact->view);
}

void debts_follow(struct fleet *fleet, bool is_confirmed)
{
    follow_doubts(fleet);
    CONTACTS_EACH (contact, fleet) {
        if (fleet->has_new_origin)
            forget_origin(contact);
        if (contact->joined_in != 0 && contact->copy.read_in > contact->joined_in &&
            contact->challenged_at == 0) {
            contact->joined_in = 0;
            contact->debt = (struct debt_state){.wants_flush = contact->debt.wants_flush};
        }
        struct debt debt = contact_debt(contact);
        /*
         * The record was read after the flush_all, so no flush for this count can have come
         * before.
         */
        bool owes_flush = contact->debt.wants_flush && contact->membership != MEMBER_OF_VOTE;
        contact->debt.wants_flush = false;
        if (owes_flush) {
            record_raise(&fleet->record, debt.server, DEBT_FLUSH_OWED,
                         debt.counts[DEBT_FLUSH_OWED] + 1);
            fleet_note_change(fleet, true);
        }
        debt = usable_debt(contact);
        follow_cleanness(contact, debt);
        if (is_confirmed && contact->debt.flush_owed != debt.counts[DEBT_FLUSH_OWED]) {
            contact->debt.flush_owed = debt.counts[DEBT_FLUSH_OWED];
            contact->debt.flush_owed_at = clock_milliseconds();
        }
        if (owes_flush)
            contact->debt.clean_as_of = 0;
        tell_workers(contact, debt, is_confirmed);
    }
    fleet->has_new_origin = false;
}

/* Keeping servers out */

static uint64_t deadline_of(const struct contact *contact)
{
    return contact->view.facts.is_behind ? contact->debt.clean_as_of + LEASE_MS : UINT64_MAX;
}

/* Then only servers outside the rings answer, so those inside are kept out. */
static bool hears_no_member(const struct fleet *fleet)
{
    return fleet->has_served && fleet->round.members_heard == 0;
}

static enum clearance bar_of(struct contact *contact, uint64_t now)
{
    return contact->membership == MEMBER_OF_VOTE ? CLEARANCE_GRANTED
           : !contact->is_vouched                ? CLEARANCE_NEVER
           : contact->fleet->is_blind || hears_no_member(contact->fleet) ||
                   contact->joined_in != 0 || contact->challenged_at != 0 ||
                   !addresses_allow_requests(contact) || now + MARGIN_MS >= deadline_of(contact)
               ? CLEARANCE_LATER
               : CLEARANCE_GRANTED;
}

void debts_enforce(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds(), first = UINT64_MAX;
    CONTACTS_EACH (contact, fleet) {
        if (bar_of(contact, now) != CLEARANCE_GRANTED)
            monitor_check(contact->monitor);
        else if (contact->membership != MEMBER_OF_VOTE)
            first = MIN(first, deadline_of(contact));
    }
    if (first != UINT64_MAX)
        timer_start(&fleet->enforcement, first - MARGIN_MS - now + 1);
    uint64_t lease_end = fleet->has_served ? fleet->read_at + LEASE_MS : 0;
    fleet->valid_until =
        fleet->is_blind || fleet->contact_count == 0 ? UINT64_MAX : MIN(first, lease_end);
    fleet->validity_changed(fleet);
}

void debts_on_timer(struct timer *timer)
{
    debts_enforce(CONTAINER_OF(timer, struct fleet, enforcement));
}

enum clearance debts_clearance(struct contact *contact)
{
    enum clearance clearance = bar_of(contact, clock_milliseconds());
    struct debt debt = usable_debt(contact);
    bool is_unswept =
        outages_await_repair(&contact->server->outages, &contact->view, debt.replayed);
    if (clearance == CLEARANCE_GRANTED && (is_unswept || contact->debt.wants_flush))
        clearance = CLEARANCE_SOON;
    if (clearance != CLEARANCE_GRANTED && contact->monitor->phase == PHASE_REPAIRING &&
        contact->fleet->obstacle.text[0] == '\0')
        fleet_wake(contact->fleet,
                   contact->server->state == SERVER_HOLDING ? HOLDING_ROUND_MS : WAITING_ROUND_MS);
    return clearance;
}
