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

/* Call when no server has a record. */
void steps_found(struct fleet *fleet);

/* Call when the record is confirmed. */
void steps_take(struct fleet *fleet);

/* Whether keys must not move in the background now. */
bool steps_hold_mover(const struct fleet *fleet);

const char *steps_name(const struct fleet *fleet);
