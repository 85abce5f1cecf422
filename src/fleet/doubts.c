#include "fleet/doubts.h"

#include "protocol/fleet_items.h"

/* A lifetime is in whole seconds, and release 2 may be about to count ten of them off. */
#define SLACK_SECONDS 12

static uint64_t seconds_left(struct debt debt)
{
    uint64_t over = debt.counts[DEBT_DOUBTS_OVER];
    return MIN(MAX(debt.counts[DEBT_DOUBTS], over) - over, JOURNAL_SECONDS);
}

void doubts_raise(struct contact *contact)
{
    struct fleet *fleet = contact->fleet;
    record_tidy(&fleet->record);
    struct debt debt = contact_debt(contact);
    uint64_t seconds = contact->monitor->longest_failover_ttl / SECOND_MS + SLACK_SECONDS;
    record_raise(&fleet->record, debt.server, DEBT_DOUBTS,
                 MAX(debt.counts[DEBT_DOUBTS_OVER] + seconds, debt.counts[DEBT_DOUBTS] + 1));
}

/* A request that waits for the record may have been routed to such a stand-in already. */
static void route_anew(struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet) {
        if (server_tells_age(contact->server, fleet->vote.pool))
            continue;
        contact->server->outages.quarantines_begun++;
        monitor_notify_workers(contact->monitor);
    }
}

void doubts_follow(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    CONTACTS_EACH (contact, fleet) {
        struct debt debt = contact_debt(contact);
        _Atomic uint64_t *until = &contact->server->stand_ins_suspect_until;
        if (seconds_left(debt) == 0)
            continue;
        if (contact->doubts_seen != debt.counts[DEBT_DOUBTS]) {
            contact->doubts_seen = debt.counts[DEBT_DOUBTS];
            bool is_news = *until <= now;
            *until = MAX(*until, now + seconds_left(debt) * SECOND_MS);
            if (is_news)
                route_anew(fleet);
        } else if (now >= *until) {
            record_raise(&fleet->record, debt.server, DEBT_DOUBTS_OVER, contact->doubts_seen);
            fleet_note_change(fleet, true);
        }
    }
}
