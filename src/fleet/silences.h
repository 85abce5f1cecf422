/*
 * Judges which of a fleet's servers are *slow*, so that a round does not wait for them, and when
 * that judgement must be given up because this proxy itself was paused or isolated. It sets each
 * contact's `is_slow`, and the round's `round_trip` and `is_interrupted`. The rounds call it, on
 * the control thread.
 */
#pragma once

#include "fleet/fleet.h"

/* Call as a round begins, and every few milliseconds while it waits. It includes the next two. */
void silences_note(struct fleet *fleet);

/* Takes the median of the servers' latest round trips. */
void silences_measure_round_trip(struct fleet *fleet);

/* If the proxy has been paused, or its isolation has ended, every server gets another chance. */
void silences_note_interruptions(struct fleet *fleet, uint64_t now);

/* Call before a change is published. They also get one if all the usual anchors are slow. */
void silences_doubt_if_alone(struct fleet *fleet, uint64_t now);

/* Call before a round ends. It asks again those whose connections have only gone stale. */
void silences_ask_again(struct fleet *fleet);
