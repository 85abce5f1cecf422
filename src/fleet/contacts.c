#include "fleet/contacts.h"

#include <stdlib.h>

#include "fleet/addresses.h"
#include "fleet/directory.h"
#include "fleet/quarantines.h"
#include "fleet/sweep.h"
#include "record/text.h"

static struct contact *create(struct fleet *fleet, struct monitor *monitor)
{
    struct contact *contact = memory_zeroed(1, sizeof *contact);
    struct server *server = monitor->server;
    *contact = (struct contact){fleet, monitor, server, .membership = MEMBER_OF_NOTHING,
                                .is_outside = true};
    contact->rank = hash_mix(fleet->vote.pool->fleet_id + server->shared_id);
    contact->created_at = clock_milliseconds();
    contact->ejections_seen = server->ejections;
    monitor->sweep_time = fleet_sweep_time(fleet);
    /* A server with a name is held already, and at a distance its first reading takes longer. */
    if (server->state == SERVER_HOLDING && monitor->hold_ends_at > contact->created_at)
        monitor_prolong_hold(monitor,
                             monitor->hold_ends_at - contact->created_at + 2 * monitor->sweep_time);
    connection_init(&contact->connection, fleet->recovery->loop, server, contact_on_failure);
    contact->connection.handshake.reuses_probes = true;
    contact->connection.is_rarely_used = true;
    contact->connection.carries_batches = true;
    outages_add_view(&server->outages, &contact->view, fleet->vote.pool->fleet_id);
    fleet->contacts =
        memory_resize(fleet->contacts, fleet->contact_count + 1, sizeof(struct contact *));
    return fleet->contacts[fleet->contact_count++] = contact;
}

static void destroy_last(struct fleet *fleet)
{
    struct contact *contact = fleet->contacts[--fleet->contact_count];
    sweep_orphan(contact);
    connection_close(&contact->connection, OUTCOME_NO_SERVER);
    directory_free(contact);
    quarantines_free(contact);
    outages_remove_view(&contact->server->outages, &contact->view);
    free(contact);
}

static struct contact *add_server(struct fleet *fleet, const struct server_config *server,
                                  enum membership membership, const struct config *config)
{
    /* A ring's own pool may be an earlier configuration's, or have no settings but the ring's. */
    const struct pool_config *pool = config_find_pool(config, fleet->vote.pool->name);
    struct monitor *monitor = recovery_watch(fleet->recovery, server, pool, config);
    struct contact *contact = fleet_contact(fleet, monitor->server->shared_id);
    contact = contact != NULL ? contact : create(fleet, monitor);
    contact->membership = MIN(contact->membership, membership);
    monitor->was_voted_for |= membership == MEMBER_OF_VOTE;
    /* Before there is a record, the ring is one that this proxy was configured with. */
    contact->is_vouched |= monitor->was_voted_for || fleet->record.origin == 0;
    connection_configure(&contact->connection, pool_patience(pool), 1, RECORD_LARGEST + KIB);
    addresses_read_record(contact);
    return contact;
}

static void add_ring(struct fleet *fleet, struct ring ring, enum membership membership,
                     const struct config *config)
{
    if (ring.config == NULL)
        return;
    ARRAY_EACH (server, ring.pool->servers.items, ring.pool->servers.count) {
        struct contact *contact = add_server(fleet, server, membership, config);
        contact->was_listed |= membership == MEMBER_OF_VOTE;
        contact->is_outside = false;
    }
}

static int compare(const void *left, const void *right)
{
    const struct contact *ours = *(struct contact *const *)left;
    const struct contact *theirs = *(struct contact *const *)right;
    return ours->membership != theirs->membership
               ? (int)ours->membership - (int)theirs->membership
               : (ours->rank > theirs->rank) - (ours->rank < theirs->rank);
}

void contacts_update(struct fleet *fleet, const struct config *config)
{
    CONTACTS_EACH (contact, fleet) {
        contact->was_member = contact->membership <= MEMBER_OF_OTHER_RING;
        contact->membership = MEMBER_OF_NOTHING;
        contact->is_outside = true;
    }
    for (size_t index = 0; index < RING_COUNT; index++)
        add_ring(fleet, fleet->rings[index],
                 index == RING_CURRENT ? MEMBER_OF_CURRENT_RING : MEMBER_OF_OTHER_RING, config);
    add_ring(fleet, fleet->vote, MEMBER_OF_VOTE, config);
    ARRAY_EACH (address, fleet->vote.pool->fleet_contacts.items,
                fleet->vote.pool->fleet_contacts.count)
        add_server(fleet, &(struct server_config){*address}, MEMBER_OF_VOTE, config);
    /* A server that joins may have another fleet's record, and then that fleet's items too. */
    CONTACTS_EACH (contact, fleet) {
        if (fleet->has_served && !contact->was_member &&
            contact->membership <= MEMBER_OF_OTHER_RING)
            contact->joined_in = fleet->round.number;
    }
    if (fleet->contact_count > 1)
        qsort(fleet->contacts, fleet->contact_count, sizeof(struct contact *), compare);
    while (fleet->contact_count > 0 &&
           fleet->contacts[fleet->contact_count - 1]->membership == MEMBER_OF_NOTHING)
        destroy_last(fleet);
}

void contacts_free(struct fleet *fleet)
{
    while (fleet->contact_count > 0)
        destroy_last(fleet);
    free(fleet->contacts);
}
