/*
 * Acts on what the record says that servers are owed. It keeps a server out of service once it has
 * been owed something for too long, tells the workers which outages are open, and works out until
 * when they may send anything at all. The rounds and the monitors call it, on the control thread.
 */
#pragma once

#include "fleet/fleet.h"

/* Call as a round begins. It notes the flushes that workers have asked for. */
void debts_collect(struct fleet *fleet);

/* Call when a round has read the record. If that is confirmed, its outages can be written to. */
void debts_follow(struct fleet *fleet, bool is_confirmed);

/* Takes overdue servers out of service, and then sets `valid_until`. */
void debts_enforce(struct fleet *fleet);

/* The function of `fleet->enforcement`. */
void debts_on_timer(struct timer *timer);

enum clearance debts_clearance(struct contact *contact);
