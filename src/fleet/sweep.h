/*
 * The repair that pays what a server is owed, for the whole fleet. Any proxy that reaches the
 * server may do it; an item on the server keeps all from doing so at once. The rounds start sweeps,
 * on the control thread, and each frees itself. A sweep that fails is begun again from the start.
 *
 *     CLAIMING -> REACHING -> SHUTTING -> FETCHING <-> DELETING
 *                                            `--> FLUSHING, if need be --> the record says "closed"
 */
#pragma once

#include "fleet/fleet.h"

/* Call when a round has read the record. It starts the sweeps that are due. */
void sweeps_start(struct fleet *fleet);

/* Call as a contact is removed. Its sweep, if it has one, then ends without a result. */
void sweep_orphan(struct contact *contact);

/* Call once the fleet has no contacts left. */
void sweeps_free(struct fleet *fleet);
