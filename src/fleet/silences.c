#include "fleet/silences.h"

#include "fleet/addresses.h"
#include "fleet/copy.h"
#include "recovery/location.h"

/* A proxy that has missed two rounds has been paused. */
#define PAUSE_MS (2 * FLEET_PERIOD_MS)

void silences_measure_round_trip(struct fleet *fleet)
{
    struct numbers times = {(uint64_t[FLEET_WITNESSES]){0}};
    CONTACTS_EACH (contact, fleet) {
        if (contact->copy.round_trip != 0 && contact->membership != MEMBER_OF_VOTE &&
            times.count < FLEET_WITNESSES)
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

/* A proxy that has just started knows no ring yet, and goes by its own list. */
static bool may_have_news(const struct contact *contact)
{
    return contact_is_member(contact) ||
           (!contact->fleet->has_served && contact->membership == MEMBER_OF_VOTE);
}

/* If every server is always slow, each round looks like the end of an isolation. */
void silences_note_interruptions(struct fleet *fleet, uint64_t now)
{
    struct round_state *round = &fleet->round;
    bool was_paused = round->watched_at != 0 && now - round->watched_at >= PAUSE_MS;
    bool is_isolated = true;
    round->watched_at = now;
    CONTACTS_EACH (contact, fleet)
        is_isolated &= contact->is_slow || !may_have_news(contact);
    bool has_rejoined = round->was_isolated && !is_isolated;
    round->rejoined_at = has_rejoined ? now : round->rejoined_at;
    if (was_paused || has_rejoined)
        forget_silences(fleet, now);
    else
        round->was_isolated = is_isolated && now - round->rejoined_at >= 2 * FLEET_RETRY_MS;
}

/*
 * An anchor whose replies trickle in is never silent for long, and one change of its copy takes
 * three of them. It must not cost the lease, and so hold up the keys of all other servers.
 */
static void note_laggards(struct fleet *fleet, uint64_t now)
{
    const struct round_state *round = &fleet->round;
    uint64_t fastest = UINT64_MAX;
    if (!round->is_running || round->is_catching_up || !fleet_is_lease_due(fleet))
        return;
    CONTACTS_EACH (contact, fleet) {
        if (contact->is_anchor && contact_has_answered(contact))
            fastest = MIN(fastest, contact->copy.round_trip);
    }
    if (fastest == UINT64_MAX || now - round->began < FLEET_SHORTEST_PATIENCE_MS + 2 * fastest)
        return;
    CONTACTS_EACH (contact, fleet)
        contact->is_slow |= contact->is_anchor && contact->copy.is_busy &&
                            !contact_has_answered(contact) && !contact->copy.is_connecting;
}

/* Until some server has answered, nothing shows how far away they are. */
void silences_note(struct fleet *fleet)
{
    uint64_t now = clock_milliseconds();
    bool has_answer = false;
    silences_note_interruptions(fleet, now);
    silences_measure_round_trip(fleet);
    CONTACTS_EACH (contact, fleet)
        has_answer |= contact->copy.first_answered_at != 0;
    CONTACTS_EACH (contact, fleet) {
        const struct connection *connection = &contact->connection;
        if (addresses_follow_monitor(contact))
            contact->is_asked_again = false;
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

/* Whether it has given up on every server that the other proxies may have as an anchor. */
static bool may_be_alone(const struct fleet *fleet)
{
    size_t count = 0;
    CONTACTS_EACH (contact, fleet) {
        if (!contact_is_member(contact) || contact_debt(contact).deserted_at != 0)
            continue;
        if (!contact->is_slow)
            return false;
        if (++count == FLEET_ANCHORS)
            return true;
    }
    return false;
}

/*
 * A connection that has gone stale says nothing of its server, which may have restarted long ago
 * and have the only news. Nor does one from before a pause, or to an address that it has left.
 */
static void ask_again_if_cut_short(struct contact *contact, uint64_t now)
{
    const struct round_state *round = &contact->fleet->round;
    if (!contact->is_asked || contact->is_asked_again || contact->copy.is_busy ||
        contact_has_answered(contact) || now - round->began >= fleet_patience(contact->fleet) ||
        (contact->is_slow && now - round->forgot_at >= fleet_patience(contact->fleet)))
        return;
    contact->is_asked_again = true;
    contact->is_slow = contact->has_failed = false;
    copy_sync(contact);
}

void silences_doubt_if_alone(struct fleet *fleet, uint64_t now)
{
    if (now - fleet->round.forgot_at >= 2 * fleet_patience(fleet) && may_be_alone(fleet))
        forget_silences(fleet, now);
}

void silences_ask_again(struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet)
        ask_again_if_cut_short(contact, clock_milliseconds());
}
