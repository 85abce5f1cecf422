/*
 * Replays one server's hints, a round at a time: a purge or flush first, and then each slice of
 * keys is deleted on the server itself and then on their stand-ins. If the server fails again, the
 * next repair goes on from the same place. recovery/rejoin.h calls it, on the control thread, and
 * the monitor owns its state.
 */
#pragma once

#include "recovery/monitor.h"

enum repair_status {
    REPAIR_BUSY,    /* A round is out. */
    REPAIR_WAITING, /* Writes that went past the server have yet to leave hints; try again soon. */
    REPAIR_FAILED,  /* The monitor's round says why. */
    REPAIR_DONE,    /* The server is HOLDING, and no hint is left. */
};

/* Call when no round is out, with the server REPAIRING or HOLDING. */
enum repair_status hint_repair_continue(struct monitor *monitor);

/* For a server that will not be back in time: cleans only its stand-ins. Returns true when done. */
bool hint_repair_abandon(struct monitor *monitor);

/* Call when a server's keys are no longer being handed back. */
void hint_repair_end_hand_back(struct monitor *monitor);
