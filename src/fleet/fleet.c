#include "fleet/fleet.h"

#include <stdlib.h>

#include "backend/own_commands.h"
#include "record/text.h"

#define ROUND_TRIPS_OF_A_SWEEP 14

uint64_t fleet_item_id_of(const struct fleet *fleet, uint64_t origin, uint64_t first,
                          uint64_t second)
{
    uint64_t id = hash_mix(fleet->vote.pool->fleet_id + origin);
    return hash_mix(hash_mix(id + first) + second) | 1;
}

uint64_t fleet_item_id(const struct fleet *fleet, uint64_t first, uint64_t second)
{
    return fleet_item_id_of(fleet, fleet->record.origin, first, second);
}

uint64_t fleet_sweep_id(const struct fleet *fleet, struct debt debt)
{
    return fleet_item_id(fleet, debt.server, debt.replayed + debt.counts[DEBT_FLUSH_DONE]);
}

uint64_t fleet_random(const struct fleet *fleet)
{
    return hash_mix(fleet->recovery->cluster->seed + hash_mix(++fleet->recovery->draws));
}

uint64_t fleet_patience(const struct fleet *fleet)
{
    return FLEET_SHORTEST_PATIENCE_MS + 2 * fleet->round.round_trip;
}

uint64_t fleet_sweep_time(const struct fleet *fleet)
{
    return ROUND_TRIPS_OF_A_SWEEP * fleet->round.round_trip;
}

void fleet_note_change(struct fleet *fleet, bool is_own)
{
    record_tidy(&fleet->record);
    struct slice text = record_format(&fleet->record);
    if (fleet->revision > 0 && slice_equal(text, fleet->text)) {
        free((char *)text.data);
        return;
    }
    free((char *)fleet->text.data);
    fleet->text = text;
    fleet->revision++;
    fleet->must_publish |= is_own;
    if (is_own)
        fleet_wake(fleet, 0);
}

void fleet_wake(struct fleet *fleet, uint64_t milliseconds)
{
    struct round_state *round = &fleet->round;
    round->wanted_after = MIN(round->wanted_after, milliseconds);
    if (round->is_running)
        return;
    uint64_t due = round->began + milliseconds, now = clock_milliseconds();
    if (due < round->next_at) {
        round->next_at = due;
        timer_start(&round->next, due > now ? due - now : 0);
    }
}

struct contact *fleet_contact(const struct fleet *fleet, uint64_t shared_id)
{
    CONTACTS_EACH (contact, fleet) {
        if (contact->server->shared_id == shared_id)
            return contact;
    }
    return NULL;
}

void contact_send(struct contact *contact, struct message *message, message_callback *done,
                  void *context)
{
    message->done = done;
    message->context = context;
    contact->used_at = clock_milliseconds();
    if (connection_is_idle(&contact->connection))
        contact->progress_at = contact->used_at;
    connection_send(&contact->connection, message);
}

void contact_ask(struct contact *contact, enum verb verb, struct slice key, int32_t exptime,
                 message_callback *done, void *context)
{
    contact_send(contact, own_classic(fleet_blocks(contact->fleet), verb, key, exptime, 0), done,
                 context);
}

/* This says nothing of the server's health, which only requests and probes decide. */
void contact_on_failure(struct connection *connection, const struct connection_failure *failure)
{
    struct contact *contact = CONTAINER_OF(connection, struct contact, connection);
    contact->copy.holds = 0;
    contact->lacks_directory = true;
    if (failure == NULL)
        return;
    contact->is_slow |= !failure->went_stale;
    contact->has_failed |= !failure->went_stale;
    contact->retry_at = clock_milliseconds() + FLEET_RETRY_MS;
    connection_close(connection, OUTCOME_LOST);
    /* Its monitor has stopped probing it, and only waits for the fleet. */
    if (contact->monitor->phase == PHASE_REPAIRING && contact->server->state == SERVER_REPAIRING &&
        !failure->went_stale)
        monitor_eject(contact->monitor, failure->cause.text);
}
