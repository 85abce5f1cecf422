#include "fleet/schedule.h"

#include "fleet/addresses.h"
#include "fleet/copy.h"
#include "fleet/sweep.h"

/* A proxy that cannot reach the server opens the next outage at once, so sweeps are spaced. */
#define SHORTEST_OUTAGE_MS 200
/*
 * A write that has asked for an outage must get to use it, or it would ask for the next at once. A
 * journal is made and listed, the record is read behind that, and then the write is sent. A sweep
 * of this proxy's own stops such writes as it seals, and that of another only later.
 */
#define SHORTEST_OWN_OUTAGE_MS 50
#define ROUND_TRIPS_OF_OWN_OUTAGE 7
#define ROUND_TRIPS_OF_OUTAGE 5
/* A server that has thawed first runs the writes that were left on its connections. */
#define THAW_MS 100
/* A proxy that reaches every journal gets this long to do better than one that does not. */
#define BLOCKED_PATIENCE_MS (2 * SECOND_MS)
/* Servers that return together are found to within this time. */
#define COMMON_RETURN_MS 500
#define SECOND_SWEEP_MS 250
#define SLOW_COPY_WAIT_MS 500
#define COPY_WAIT_MS 20

/*
 * A proxy that is killed or paused keeps its claim for seconds, and the server would leave service
 * for all. So one more may sweep an outage that is young, and has few hints.
 */
static bool doubts_first_sweep(const struct contact *contact, uint64_t now)
{
    return contact->claim_seen_at != 0 && !contact->monitor->is_ejected &&
           now - contact->claim_seen_at >= SECOND_SWEEP_MS + 2 * fleet_sweep_time(contact->fleet);
}

/*
 * A server that is in use here should not become overdue meanwhile, unless another proxy is known
 * to reach the journals and may only be slow. And if one server blocks every proxy, a proxy that
 * would lose the hints of a second one too lets the others go first.
 */
static uint64_t patience_with(const struct contact *contact, struct blockage blockage)
{
    bool hurries = contact->monitor->phase == PHASE_SERVING && !blockage.is_ours_alone;
    return (hurries ? LEASE_MS / 2 : BLOCKED_PATIENCE_MS) +
           (blockage.places > 1 ? LEASE_MS / 2 : 0) + 2 * fleet_sweep_time(contact->fleet);
}

static void start_unless_blocked(struct contact *contact, uint64_t now)
{
    struct fleet *fleet = contact->fleet;
    struct replay replay = {fleet, contact, .origin = fleet->record.origin,
                            .debt = contact_debt(contact)};
    replay.awaits_returns =
        contact->monitor->is_ejected &&
        now - contact->monitor->answered_at < COMMON_RETURN_MS + fleet_sweep_time(fleet);
    struct blockage blockage = replay_retry_blocking_places(&replay, now);
    /* The wait starts again, since the other proxies may have been blocked by that server too. */
    if (blockage.places < contact->blocking_places)
        contact->blocked_since = 0;
    contact->blocking_places = blockage.places;
    replay.is_impatient = blockage.places > 0 && contact->blocked_since != 0 &&
                          now - contact->blocked_since >= patience_with(contact, blockage);
    /* A proxy that is sure to be blocked must not take the claim from one that may not be. */
    if (blockage.places > 0 && !replay.is_impatient) {
        contact->blocked_since = contact->blocked_since != 0 ? contact->blocked_since : now;
        fleet_wake(fleet, SHORTEST_OUTAGE_MS / 2);
        return;
    }
    sweep_start(replay, replay.is_impatient || doubts_first_sweep(contact, now));
}

static uint64_t shortest_outage(const struct contact *contact)
{
    uint64_t round_trip = contact->fleet->round.round_trip;
    return contact->monitor->phase == PHASE_SERVING
               ? MAX(SHORTEST_OUTAGE_MS, ROUND_TRIPS_OF_OUTAGE * round_trip)
               : MAX(SHORTEST_OWN_OUTAGE_MS, ROUND_TRIPS_OF_OWN_OUTAGE * round_trip);
}

static bool is_due(const struct contact *contact, uint64_t now)
{
    const struct monitor *monitor = contact->monitor;
    if (contact->sweep != NULL || now < contact->next_sweep || !contact_is_member(contact) ||
        contact->challenged_at != 0 || !quarantines_are_in_force(contact))
        return false;
    if (monitor->phase == PHASE_SERVING)
        return now - contact->debt.owed_since >= shortest_outage(contact);
    return monitor->phase == PHASE_REPAIRING &&
           now - contact->view.confirmed_at >= shortest_outage(contact) &&
           (!monitor->is_ejected || now - monitor->answered_at >= THAW_MS);
}

void schedule_sweeps(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    sweeps_continue(fleet);
    CONTACTS_EACH (contact, fleet) {
        struct debt debt = contact_debt(contact);
        /* Only an outage that no proxy at all has been able to sweep counts as lost. */
        if (contact->swept != debt.replayed || contact->is_slow || !debt_is_owed(debt))
            contact->blocked_since = 0;
        if (contact->swept != debt.replayed || !debt_is_behind(debt))
            contact->claim_seen_at = 0;
        contact->swept = debt.replayed;
        /* A proxy that is blocked loses patience if one that is not waits for its next round. */
        if (debt_is_behind(debt) && contact->debt.owed_since == fleet->round.began)
            fleet_wake(fleet, SHORTEST_OUTAGE_MS);
        if (!debt_is_behind(debt) || !is_due(contact, now) || !addresses_allow_sweep(contact))
            continue;
        /* Its copy of the record may show that it is owed more. */
        if (contact->is_slow ||
            now - contact->copy.answered_at >= SECOND_MS + fleet_patience(fleet)) {
            copy_sync(contact);
            fleet_wake(fleet, contact->is_slow ? SLOW_COPY_WAIT_MS : COPY_WAIT_MS);
        } else {
            start_unless_blocked(contact, now);
        }
    }
}
