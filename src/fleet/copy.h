/*
 * Brings one server's copy of the record and this proxy's together: it reads the copy, merges it
 * in, and stores the result if the copy lacks anything. fleet/rounds.h calls it, on the control
 * thread, and the state is the contact's.
 */
#pragma once

#include "fleet/fleet.h"

struct record_key {
    char text[sizeof FLEET_KEY_PREFIX "record:" + LONGEST_FLEET_NAME];
};

struct record_key copy_key(const struct fleet *fleet);

/* Makes the message that stores `value` unless the copy has changed since it was read. */
struct message *copy_replacement(const struct fleet *fleet, bool exists, uint64_t cas,
                                 int32_t seconds, struct slice value);

/* The round's task runs when it has ended. If one is under way, another follows that. */
void copy_sync(struct contact *contact);

/* Reads the copy without a connection of its own. If it differs, or the directory is missing,
 * `odd_records` of the monitor rises. */
void copy_survey(struct contact *contact);
