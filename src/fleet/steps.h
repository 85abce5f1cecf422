/*
 * The rings of a fleet. It puts those of the record in force in this proxy, and takes the record
 * from one step to the next, which any proxy may do. The rounds call it, on the control thread.
 *
 *     (no record) -> FOUNDING -> STEADY -> ANNOUNCED -> SWITCHED -> MOVING -> STEADY
 *                                              ^-- another change -----'
 */
#pragma once

#include "fleet/fleet.h"

/* Returns whether the rings in force here have changed. It sets `obstacle` if they cannot. */
bool steps_follow(struct fleet *fleet);

/* Call when no server that answers has a record. See fleet/rivals.h for `is_provisional`. */
void steps_found(struct fleet *fleet, bool is_provisional);

/* Call when the record is confirmed. */
void steps_take(struct fleet *fleet);

/* Whether keys must not move in the background now. */
bool steps_hold_mover(const struct fleet *fleet);

/* Whether all keys are moved, and the migration only waits for copies that may be under way. */
bool steps_are_finishing(const struct fleet *fleet);

const char *steps_name(const struct fleet *fleet);

/* Returns the mark of the ring with that id if it is new (cluster/topology.h), and otherwise 0. */
uint64_t steps_ring_mark(const struct fleet *fleet, uint64_t ring);

/* Whether the migration has waited long enough for removed servers that no proxy reaches. */
bool steps_give_up_on_dead(const struct fleet *fleet);
