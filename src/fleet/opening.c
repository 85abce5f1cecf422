#include "fleet/opening.h"

#include "fleet/debts.h"
#include "fleet/directory.h"

/* A new connection, and then reading a directory, the record and the directory again. */
#define EXCHANGES_OF_A_CHECK 3
#define POLL_MS 20
#define RETURN_MS 50

/* The sooner an outage is opened, the sooner values may live long on the stand-ins. */
static bool has_just_failed(struct contact *contact)
{
    const struct monitor *monitor = contact->monitor;
    bool is_news = contact->server->ejections != contact->ejections_seen;
    bool was_missed = contact->was_missed && contact->copy.first_answered_at == 0;
    contact->ejections_seen = contact->server->ejections;
    contact->was_missed = false;
    return was_missed ||
           (is_news && (monitor->has_alternatives || contact->membership == MEMBER_OF_OTHER_RING) &&
            (monitor->phase == PHASE_WAITING || monitor->phase == PHASE_PROBING));
}

/*
 * While a server is being taken back, writes past it wait. Each new outage would prolong that. But
 * a write that the seal has caught keeps the server out until it has had the next outage.
 */
static bool is_about_to_return(const struct contact *absent, uint64_t now)
{
    enum phase phase = absent->monitor->phase;
    if (absent->server->state == SERVER_HOLDING && absent->server->pins > 0)
        return false;
    return (phase == PHASE_REPAIRING || phase == PHASE_SERVING) && !absent->is_slow &&
           absent->debt.sealed_at != 0 &&
           now - absent->debt.sealed_at < RETURN_MS + 2 * fleet_sweep_time(absent->fleet);
}

static void take_wishes(struct contact *absent, uint64_t now)
{
    uint64_t places[MOST_WANTED_PLACES];
    size_t count = outages_take_wanted_places(&absent->server->outages, &absent->view, places);
    struct debt debt = contact_debt(absent);
    bool is_open = debt_takes_hints(debt), is_due = has_just_failed(absent) && !is_open;
    if (!is_open || !debt.is_stamped) {
        if (absent->wanted_since == 0 && (is_due || count > 0))
            absent->wanted_since = now;
        bool is_back =
            absent->monitor->phase == PHASE_SERVING && absent->server->state == SERVER_UP;
        absent->wanted_since *= !is_about_to_return(absent, now) && !is_back;
        return;
    }
    absent->wanted_since = 0;
    ARRAY_EACH (id, places, count) {
        struct contact *place = fleet_contact(absent->fleet, *id);
        if (place != NULL && contact_is_member(place))
            directory_want_gate(place, debt.server, debt.counts[DEBT_OPENED]);
    }
}

/* A directory that is missing or unstamped now would count as lost when the outage ends. */
static bool check_directories(struct fleet *fleet)
{
    bool are_checked = true;
    CONTACTS_EACH (place, fleet) {
        if (!contact_is_member(place) || place->is_slow || place->server->state == SERVER_DOWN ||
            directory_is_checked(place))
            continue;
        directory_check(place);
        are_checked = false;
    }
    return are_checked;
}

/* An outage that release 2 has opened only needs a stamp. */
static void open_outage(struct contact *absent)
{
    struct fleet *fleet = absent->fleet;
    struct record *record = &fleet->record;
    struct debt debt = contact_debt(absent);
    bool is_new = !debt_takes_hints(debt);
    uint64_t serial = MAX(debt.counts[DEBT_OPENED], debt.replayed) + is_new;
    record_raise(record, debt.server, DEBT_OPENED, serial);
    /* The oldest outage makes room, and counts as lost. */
    if (serial > debt.replayed + RECORD_MOST_OPEN_OUTAGES) {
        record_raise(record, debt.server, DEBT_CLOSED, serial - RECORD_MOST_OPEN_OUTAGES);
        record_owe_flush(record, debt.server, 0);
        debts_doubt_stand_ins(absent);
    }
    record_tidy(record);
    record_add_note(record,
                    (struct outage_note){debt.server, serial, record_clock(record), NOTE_OPENED});
    counters_add(fleet->recovery->counters, COUNTER_OUTAGES_OPENED, is_new);
    absent->wanted_since = 0;
}

/* No journal of a later outage can be on a server that every proxy has left by now. */
static bool note_desertion(struct contact *absent)
{
    struct fleet *fleet = absent->fleet;
    struct debt debt = contact_debt(absent);
    if (debt.deserted_at != 0 || absent->view.facts.newest == 0 || !debt_takes_hints(debt) ||
        fleet->round.began < absent->view.confirmed_at + FLEET_NOTICE_MS)
        return false;
    uint64_t stamp = record_clock(&fleet->record);
    uint64_t base = stamp - debt.opened_at < NOTE_JOURNAL - NOTE_DESERTED ? debt.opened_at : stamp;
    record_add_note(&fleet->record, (struct outage_note){debt.server, debt.counts[DEBT_OPENED],
                                                         base, NOTE_DESERTED + stamp - base});
    return true;
}

void opening_follow(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds(), since = UINT64_MAX;
    bool has_changed = false;
    CONTACTS_EACH (absent, fleet) {
        if (absent->membership == MEMBER_OF_VOTE)
            continue;
        take_wishes(absent, now);
        has_changed |= note_desertion(absent);
        since = absent->wanted_since != 0 ? MIN(since, absent->wanted_since) : since;
    }
    fleet->is_opening = since != UINT64_MAX && !check_directories(fleet) &&
                        now - since < EXCHANGES_OF_A_CHECK * fleet_patience(fleet);
    CONTACTS_EACH (absent, fleet) {
        has_changed |= absent->wanted_since != 0 && !fleet->is_opening;
        if (absent->wanted_since != 0 && !fleet->is_opening)
            open_outage(absent);
    }
    if (has_changed)
        fleet_note_change(fleet, true);
    if (fleet->is_opening)
        fleet_wake(fleet, POLL_MS);
}
