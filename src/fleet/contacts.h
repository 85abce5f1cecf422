/*
 * Keeps a fleet's list of contacts in line with its rings and its vote. fleet/fleets.h calls it on
 * the control thread, just before it publishes a topology. The fleet owns the contacts.
 */
#pragma once

#include "fleet/fleet.h"

/* `config` is the one that the next topology will have. */
void contacts_update(struct fleet *fleet, const struct config *config);
void contacts_free(struct fleet *fleet);
