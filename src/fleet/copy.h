/*
 * Brings one server's copy of the record and this proxy's together: it reads the copy, merges it
 * in, and stores the result if the copy lacks anything. fleet/rounds.h calls it, on the control
 * thread, and the state is the contact's.
 */
#pragma once

#include "fleet/fleet.h"

/* The round's task runs when it has ended. If one is under way, another follows that. */
void copy_sync(struct contact *contact);

/* Reads the copy without a connection of its own. If it differs, or the directory is missing,
 * `odd_records` of the monitor rises. */
void copy_survey(struct contact *contact);
