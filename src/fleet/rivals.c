#include "fleet/rivals.h"

#include <stdlib.h>

#include "base/log.h"

/* An origin is the time of the founding. A provisional one counts in larger units, so that release
 * 2 takes it for the older. */
#define UNIT_NS 2
#define PROVISIONAL_UNIT_NS 1000
#define LAST_PROVISIONAL_ORIGIN (UINT64_C(1) << 56)
#define LONGEST_SPLIT_NS (HOUR_MS * 1000000)
#define CHALLENGE "debt 0 0 0 0 0 0 0 0 0 0\n"

static uint64_t wall_clock(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

uint64_t rivals_new_origin(bool is_provisional)
{
    return wall_clock() / (is_provisional ? PROVISIONAL_UNIT_NS : UNIT_NS) + 1;
}

static bool is_provisional(const struct record *record)
{
    return record->origin <= LAST_PROVISIONAL_ORIGIN;
}

static uint64_t founded_at(const struct record *record)
{
    return record->origin * (is_provisional(record) ? PROVISIONAL_UNIT_NS : UNIT_NS);
}

/* Returns how many more of its servers are out than are in use. */
static ptrdiff_t excess_of_outages(const struct record *record)
{
    struct numbers ring = record_servers(record, RING_CURRENT, 1);
    ptrdiff_t excess = 0;
    ARRAY_EACH (server, ring.items, ring.count)
        excess += debt_is_owed(record_debt(record, *server)) ? 1 : -1;
    free(ring.items);
    return excess;
}

static bool is_island(const struct record *record)
{
    return is_provisional(record) && excess_of_outages(record) >= 0;
}

/* A provisional record under which most servers have changed rings is the fleet's by now. */
static bool yields(const struct record *record)
{
    return is_provisional(record) && (record->generation <= 1 || is_island(record));
}

static bool is_brief(const struct record *record)
{
    return is_provisional(record) && wall_clock() < founded_at(record) + LONGEST_SPLIT_NS;
}

/* The rings in force of two records. Each pair has ours first. */
struct comparison {
    size_t sizes[2];
    size_t listed[2]; /* How many of its servers are in this proxy's own list. */
    bool is_one_deployment;
};

static struct comparison compare(const struct fleet *fleet, const struct record *theirs)
{
    struct numbers rings[] = {record_servers(&fleet->record, RING_CURRENT, 1),
                              record_servers(theirs, RING_CURRENT, 1)};
    struct comparison result = {{rings[0].count, rings[1].count}};
    size_t common = 0;
    ARRAY_EACH (id, rings[0].items, rings[0].count)
        common += numbers_have(rings[1], *id);
    /* Had their common server answered it, the founder would have followed the other record. */
    const struct record *founded = yields(theirs) ? theirs : &fleet->record;
    bool is_offshoot = common > 0 && yields(theirs) != yields(&fleet->record) && is_brief(founded);
    result.is_one_deployment = is_offshoot || 2 * common >= MAX(rings[0].count, rings[1].count);
    for (size_t side = 0; side < 2; side++) {
        ARRAY_EACH (server, fleet->vote.pool->servers.items, fleet->vote.pool->servers.count)
            result.listed[side] += numbers_have(rings[side], outages_shared_id(&server->address));
        free(rings[side].items);
    }
    return result;
}

static bool beats(const struct record *theirs, const struct record *ours, struct comparison rings)
{
    if (ours->origin == 0 || (theirs->generation > 0) != (ours->generation > 0))
        return ours->origin == 0 || theirs->generation > 0;
    if (theirs->generation == 0 || rings.is_one_deployment)
        return yields(theirs) != yields(ours) ? yields(ours)
               : is_island(theirs) != is_island(ours) && yields(ours)
                   ? is_island(ours)
                   : founded_at(theirs) > founded_at(ours);
    if (rings.listed[0] != rings.listed[1])
        return rings.listed[1] > rings.listed[0];
    return rings.sizes[0] != rings.sizes[1] ? rings.sizes[1] > rings.sizes[0]
                                            : theirs->origin < ours->origin;
}

static bool may_replace_ours(const struct contact *contact)
{
    if (contact->is_outside)
        return contact->fleet->record.generation == 0;
    /* A server that only this proxy lists may be another deployment's, by a typo. */
    CONTACTS_EACH (other, contact->fleet) {
        if (contact->membership == MEMBER_OF_VOTE && contact_is_member(other) && !other->is_slow)
            return false;
    }
    return contact->is_vouched;
}

/* Handing over */

static void owe_flush(struct record *record, uint64_t server)
{
    /* One that the record's rings lack is flushed if it is ever added. */
    if (!record_has_server(record, server))
        record_raise(record, server, DEBT_LEFT, MAX(record->generation, 1));
    record_owe_flush(record, server, record->generation << 32);
}

static void owe_flushes(struct record *record, struct numbers servers)
{
    ARRAY_EACH (server, servers.items, servers.count)
        owe_flush(record, *server);
    free(servers.items);
}

static void inherit_outage(struct record *winner, const struct record *loser, uint64_t server)
{
    ARRAY_EACH (note, winner->notes, winner->note_count) {
        if (note->server == server && note->kind == NOTE_INHERITED &&
            note->value == loser->origin &&
            note->serial > record_debt(winner, server).counts[DEBT_SEALED])
            return;
    }
    struct debt debt = record_debt(winner, server);
    uint64_t serial = MAX(debt.counts[DEBT_OPENED], debt.replayed) + !debt_takes_hints(debt);
    record_raise(winner, server, DEBT_OPENED, serial);
    record_add_note(winner, (struct outage_note){server, serial, loser->origin, NOTE_INHERITED});
    record_tidy(winner);
}

/*
 * Writes were acknowledged that the winner knows nothing of. If they were placed by its ring, only
 * those past a server matter. A brief split must cost the servers that it did not reach nothing.
 */
static void hand_over(const struct record *loser, struct record *winner)
{
    bool is_same_ring = loser->rings[RING_CURRENT].id == winner->rings[RING_CURRENT].id;
    bool was_brief = is_brief(loser);
    struct numbers servers = record_servers(loser, 0, RING_COUNT);
    ARRAY_EACH (server, servers.items, servers.count) {
        bool is_owed = debt_is_owed(record_debt(loser, *server));
        if (is_owed && was_brief && record_has_server(winner, *server))
            inherit_outage(winner, loser, *server);
        else if (is_owed ? !was_brief : !is_same_ring && !was_brief)
            owe_flush(winner, *server);
    }
    free(servers.items);
    if (!is_same_ring && !was_brief)
        owe_flushes(winner, record_servers(winner, 0, RING_COUNT));
}

static void follow(struct fleet *fleet, struct record *theirs, bool is_one_deployment)
{
    struct record *ours = &fleet->record;
    if (fleet->has_served)
        log_limited(
            LOG_WARNING, "fleet %s: this proxy has found another record, and follows it; %s",
            fleet_name(fleet),
            is_one_deployment ? "that takes over what the servers are owed"
                              : "the servers that it has used so far are flushed if it has them");
    bool has_written = fleet->has_served && !fleet->only_looks;
    if (has_written && is_one_deployment)
        hand_over(ours, theirs);
    if (has_written && !is_one_deployment) {
        owe_flushes(theirs, record_servers(ours, RING_CURRENT, 1));
        owe_flushes(theirs, record_servers(ours, RING_FIRST_FORMER, RECORD_MOST_FORMERS));
    }
    record_free(ours);
    *ours = *theirs;
    fleet->has_new_origin = true;
    fleet->confirmed_at = 0;
}

void rivals_note_running(struct contact *contact, uint64_t milliseconds)
{
    struct fleet *fleet = contact->fleet;
    if (!rivals_are_running(fleet))
        log_limited(LOG_WARNING, "fleet %s: another fleet of this name is running on server %s",
                    fleet_name(fleet), contact->server->address.text);
    fleet->rival_until = MAX(fleet->rival_until, clock_milliseconds() + milliseconds);
    fleet->rival_server = contact->server->address;
}

bool rivals_are_running(const struct fleet *fleet)
{
    return clock_milliseconds() < fleet->rival_until;
}

/* Only a running proxy brings a record back. A copy that is no anchor's is seldom looked at. */
static void note_return(struct contact *contact, uint64_t origin)
{
    uint64_t now = clock_milliseconds();
    if (contact->overruled != origin || contact->copy.is_refused) {
        contact->overruled = origin;
        contact->overruled_at = now;
    } else if (now - contact->overruled_at >= FLEET_NOTICE_MS) {
        rivals_note_running(contact, RIVAL_MEMORY_MS + contact->fleet->contact_count * ROTATION_MS);
    }
}

static void overrule(struct contact *contact, struct record *theirs, bool is_one_deployment)
{
    struct fleet *fleet = contact->fleet;
    bool has_served = theirs->generation > 0 && contact_keeps_record(contact);
    if (has_served && !is_one_deployment)
        note_return(contact, theirs->origin);
    if (has_served && is_one_deployment && yields(theirs)) {
        hand_over(theirs, &fleet->record);
    } else if (has_served) {
        log_limited(LOG_WARNING, "fleet %s: server %s has another fleet's record, so it is flushed",
                    fleet_name(fleet), contact->server->address.text);
        record_owe_flush(&fleet->record, contact->server->shared_id, 0);
    }
    record_free(theirs);
}

/* Challenging */

struct slice rivals_challenge_text(struct slice text)
{
    struct slice line = SLICE(CHALLENGE "\r\n");
    char *bytes = memory_resize(NULL, text.length + line.length, 1);
    return slice_between(bytes, slice_put(slice_put(bytes, text), line));
}

bool rivals_is_challenged(struct slice text)
{
    return memmem(text.data, text.length, CHALLENGE, sizeof CHALLENGE - 1) != NULL;
}

/* Only some of the servers are the other fleet's anchors, so each must have had its time. */
static bool is_dormant(const struct fleet *fleet)
{
    CONTACTS_EACH (contact, fleet) {
        if (contact->challenged_at != 0 && !contact->is_slow &&
            contact->copy.answered_at <
                contact->challenged_at + FLEET_NOTICE_MS + fleet_patience(fleet))
            return false;
    }
    return true;
}

/* Returns RIVAL_SETTLED once it is known whether the record has proxies. */
static enum rival_step challenge(struct contact *contact, const struct record *theirs,
                                 struct slice text)
{
    struct fleet *fleet = contact->fleet;
    bool has_line = rivals_is_challenged(text);
    if (contact->challenged_at != 0 && contact->is_challenge_stored && !has_line)
        fleet->live_rival = theirs->origin;
    if (fleet->live_rival == theirs->origin ||
        (contact->challenged_at != 0 && has_line && is_dormant(fleet)))
        return RIVAL_SETTLED;
    if (contact->challenged_at == 0 || !has_line)
        contact->challenged_at = clock_milliseconds();
    contact->is_challenge_stored = true;
    return has_line ? RIVAL_STAYS : RIVAL_CHALLENGED;
}

enum rival_step rivals_settle(struct contact *contact, struct record *theirs, struct slice text)
{
    struct fleet *fleet = contact->fleet;
    struct comparison rings = compare(fleet, theirs);
    bool is_conflict = fleet->record.origin != 0;
    bool wins = beats(theirs, &fleet->record, rings) && may_replace_ours(contact);
    bool is_outnumbered = is_provisional(&fleet->record) && excess_of_outages(&fleet->record) > 0;
    if (wins && fleet->has_served && (!rings.is_one_deployment || yields(&fleet->record)) &&
        !yields(theirs) && !is_outnumbered && contact_keeps_record(contact)) {
        enum rival_step step = challenge(contact, theirs, text);
        if (step != RIVAL_SETTLED) {
            record_free(theirs);
            return step;
        }
        wins = fleet->live_rival == theirs->origin;
    }
    if (wins)
        follow(fleet, theirs, rings.is_one_deployment);
    else
        overrule(contact, theirs, rings.is_one_deployment);
    fleet->has_ring_news |= is_conflict;
    if (fleet->record.origin != 0)
        fleet_note_change(fleet, is_conflict);
    return RIVAL_SETTLED;
}
