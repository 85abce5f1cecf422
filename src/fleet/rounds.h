/*
 * The heartbeat of a fleet. A *round* reads the record's copies on the anchors, and on more servers
 * after a change, and then has the rest of this folder act on it. It runs on the control thread,
 * a few times a second, and the fleet owns its state. No round waits long for a slow server.
 */
#pragma once

#include "fleet/fleet.h"

/* Starts the first round soon. */
void rounds_start(struct fleet *fleet);
void rounds_stop(struct fleet *fleet);
