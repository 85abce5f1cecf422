#include "fleet/rivals.h"

#include <stdlib.h>

#include "base/log.h"

/* The rings in force of two records. Each pair has ours first. */
struct comparison {
    size_t sizes[2];
    size_t listed[2]; /* How many of its servers are in this proxy's own list. */
    bool is_one_deployment;
};

static struct comparison compare(const struct fleet *fleet, const struct record *theirs)
{
    struct server_ids rings[] = {record_servers(&fleet->record, RING_CURRENT, 1),
                                 record_servers(theirs, RING_CURRENT, 1)};
    struct comparison result = {{rings[0].count, rings[1].count}};
    size_t common = 0;
    ARRAY_EACH (id, rings[0].items, rings[0].count)
        common += server_ids_have(rings[1], *id);
    result.is_one_deployment = 2 * common >= MAX(rings[0].count, rings[1].count);
    for (size_t side = 0; side < 2; side++) {
        ARRAY_EACH (server, fleet->vote.pool->servers.items, fleet->vote.pool->servers.count)
            result.listed[side] +=
                server_ids_have(rings[side], outages_shared_id(&server->address));
        free(rings[side].items);
    }
    return result;
}

static bool beats(const struct record *theirs, const struct record *ours, struct comparison rings)
{
    if (ours->origin == 0 || (theirs->generation > 0) != (ours->generation > 0))
        return ours->origin == 0 || theirs->generation > 0;
    if (theirs->generation == 0 || rings.is_one_deployment)
        return theirs->origin > ours->origin;
    if (rings.listed[0] != rings.listed[1])
        return rings.listed[1] > rings.listed[0];
    return rings.sizes[0] != rings.sizes[1] ? rings.sizes[1] > rings.sizes[0]
                                            : theirs->origin < ours->origin;
}

static bool may_replace_ours(const struct contact *contact)
{
    /* A server that only this proxy lists may be another deployment's, by a typo. */
    CONTACTS_EACH (other, contact->fleet) {
        if (contact->membership == MEMBER_OF_VOTE && contact_is_member(other) && !other->is_slow)
            return false;
    }
    return contact->is_vouched;
}

static void owe_flushes(struct record *record, struct server_ids servers)
{
    ARRAY_EACH (server, servers.items, servers.count) {
        /* One that the record's rings lack is flushed if it is ever added. */
        if (!record_has_server(record, *server))
            record_raise(record, *server, DEBT_LEFT, MAX(record->generation, 1));
        record_owe_flush(record, *server, record->generation << 32);
    }
    free(servers.items);
}

/* Writes were acknowledged that the winner knows nothing of, by a ring that it may lack. */
static void flush_what_was_served(const struct fleet *fleet, struct record *winner,
                                  bool is_one_deployment)
{
    struct server_ids served = record_servers(&fleet->record, RING_CURRENT, 1);
    struct server_ids formers =
        record_servers(&fleet->record, RING_FIRST_FORMER, RECORD_MOST_FORMERS);
    log_limited(LOG_WARNING, "fleet %s: this proxy has found another record, and follows it; %s",
                fleet_name(fleet),
                is_one_deployment
                    ? "the fleet was founded anew, so its servers are flushed"
                    : "the servers that it has used so far are flushed if it has them");
    owe_flushes(winner, served);
    owe_flushes(winner, formers);
    if (is_one_deployment)
        owe_flushes(winner, record_servers(winner, 0, RING_COUNT));
}

void rivals_settle(struct contact *contact, struct record *theirs)
{
    struct fleet *fleet = contact->fleet;
    struct record *ours = &fleet->record;
    struct comparison rings = compare(fleet, theirs);
    bool is_conflict = ours->origin != 0;
    if (beats(theirs, ours, rings) && may_replace_ours(contact)) {
        if (fleet->has_served)
            flush_what_was_served(fleet, theirs, rings.is_one_deployment);
        record_free(ours);
        *ours = *theirs;
        fleet->has_new_origin = true;
        fleet->confirmed_at = 0;
    } else {
        if (theirs->generation > 0 && contact_keeps_record(contact)) {
            log_limited(LOG_WARNING,
                        "fleet %s: server %s has another fleet's record, so it is flushed",
                        fleet_name(fleet), contact->server->address.text);
            record_owe_flush(ours, contact->server->shared_id, 0);
        }
        record_free(theirs);
    }
    if (ours->origin != 0)
        fleet_note_change(fleet, is_conflict);
}
