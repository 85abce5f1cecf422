/*
 * Finds out whether the proxies agree on a change of ring, and whether any is still draining a
 * server. Each side of a question renews a short-lived item on the first anchors, and looks for the
 * other side's. So the items do not grow with the fleet, and a proxy that dies has no say. Nothing
 * that keeps reads fresh depends on the result. fleet/steps.h calls it, on the control thread.
 */
#pragma once

#include "fleet/fleet.h"

/* Call when the record is confirmed. It proposes, objects or withdraws a proposal as need be. */
void votes_cast(struct fleet *fleet);

/* Returns the id of the ring that some proxy asks for, or 0. */
uint64_t votes_pending(const struct fleet *fleet);

/* Whether that is this proxy's ring, and no proxy has objected for a while. */
bool votes_are_won(const struct fleet *fleet);

/* Whether a change is asked for, and this proxy objects. */
bool votes_hold_up(const struct fleet *fleet);

/* Whether no proxy has said for a while that it is draining the removed servers. */
bool votes_show_no_drainer(const struct fleet *fleet);
