/*
 * Decides when this proxy sweeps a server (fleet/sweep.h). It spaces sweeps, lets a proxy that
 * reaches every journal go before one that does not, and joins in when another's sweep seems stuck.
 * The rounds call it, on the control thread, and its state is the contact's.
 */
#pragma once

#include "fleet/fleet.h"

/* Call when the record is confirmed. It starts the sweeps that are due, and continues others. */
void schedule_sweeps(struct fleet *fleet);
