#include "fleet/doubts.h"

#define LONGEST_STEP_SECONDS 10
/* memcached counts lifetimes in whole seconds of a clock that may lag. */
#define EXPIRY_SLACK_SECONDS 2

static uint64_t step_of(const struct fleet *fleet)
{
    return MIN(fleet->vote.pool->failover_ttl / SECOND_MS / 10 + 1, LONGEST_STEP_SECONDS);
}

static uint64_t seconds_left(struct debt debt)
{
    uint64_t over = debt.counts[DEBT_DOUBTS_OVER];
    return MAX(debt.counts[DEBT_DOUBTS], over) - over;
}

/* Another proxy may be taking a step that it began before this. */
void doubts_raise(struct contact *contact)
{
    struct fleet *fleet = contact->fleet;
    record_tidy(&fleet->record);
    struct debt debt = contact_debt(contact);
    record_raise(&fleet->record, debt.server, DEBT_DOUBTS,
                 debt.counts[DEBT_DOUBTS_OVER] +
                     contact->monitor->longest_failover_ttl / SECOND_MS + EXPIRY_SLACK_SECONDS +
                     step_of(fleet));
}

uint64_t doubts_left(const struct fleet *fleet)
{
    uint64_t longest = 0;
    ARRAY_EACH (debt, fleet->record.debts, fleet->record.debt_count)
        longest = MAX(longest, seconds_left(*debt));
    return longest;
}

static void take_step(struct fleet *fleet)
{
    ARRAY_EACH (debt, fleet->record.debts, fleet->record.debt_count)
        debt->counts[DEBT_DOUBTS_OVER] += MIN(seconds_left(*debt), step_of(fleet));
    fleet_note_change(fleet, true);
}

void doubts_follow(struct fleet *fleet)
{
    uint64_t sum = 0, now = clock_milliseconds();
    ARRAY_EACH (debt, fleet->record.debts, fleet->record.debt_count)
        sum += debt->counts[DEBT_DOUBTS] + debt->counts[DEBT_DOUBTS_OVER];
    if (sum != fleet->doubts_sum) {
        fleet->doubts_sum = sum;
        fleet->doubts_since = now;
    }
    if (doubts_left(fleet) == 0)
        return;
    CONTACTS_EACH (contact, fleet) {
        uint64_t left = MIN(seconds_left(contact_debt(contact)), JOURNAL_SECONDS);
        if (left > 0 && now + left * SECOND_MS > contact->server->stand_ins_suspect_until)
            contact->server->stand_ins_suspect_until = now + left * SECOND_MS;
    }
    if (now - fleet->doubts_since >= step_of(fleet) * SECOND_MS)
        take_step(fleet);
}
