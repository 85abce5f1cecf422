/*
 * The repair that pays what a server is owed, for the whole fleet. Any proxy that reaches the
 * server may do it; an item on the server keeps all from doing so at once. The schedule starts
 * sweeps, on the control thread, and each frees itself. A sweep that fails is begun again from the
 * start.
 *
 *     CLAIMING -> PURGING -> SEALING -> REPLAYING (fleet/replay.h) -> SETTLING
 *
 * It ends by closing the outages, or by leaving a quarantine.
 */
#pragma once

#include "fleet/replay.h"

/*
 * `replay` has the fields that a sweep sets, but for its task. With `is_second` it takes the second
 * claim, unless the server is owed a flush.
 */
void sweep_start(struct replay replay, bool is_second);

/* Call when the record is confirmed. */
void sweeps_continue(struct fleet *fleet);

/* Call as a contact is removed. Its sweep, if it has one, then ends without a result. */
void sweep_orphan(struct contact *contact);

/* Call once the fleet has no contacts left. */
void sweeps_free(struct fleet *fleet);
