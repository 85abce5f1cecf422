/*
 * Stops the background moves of every proxy until a time that the record gives. Keys that clients
 * use still move. It runs on the control thread, and its only state is in the fleet.
 */
#pragma once

#include "fleet/fleet.h"

#define LONGEST_PAUSE_MS (7 * DAY_MS)

/* Replaces any earlier pause, so 0 resumes. The fleet's next round publishes it. */
void pause_set(struct fleet *fleet, uint64_t milliseconds);

/* Returns 0 if there is no pause. */
uint64_t pause_seconds_left(const struct fleet *fleet);

/* Call after each round. It stops or restarts this proxy's mover. */
void pause_follow(struct fleet *fleet);
