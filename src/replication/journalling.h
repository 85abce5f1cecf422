/*
 * The part of a write batch that makes its writes known to a fleet, if they go past a server
 * (backend/journal.h). The coordinator calls it, on the worker's thread.
 *
 * A proxy that still reaches the key's first server takes its lock there, so it can copy an old
 * item while this batch runs. Only an outage that is open all that time makes it take the copy
 * back. So a batch that passes over that server reads the gate before its commands. It does so
 * again after them, unless they have ended within the grace that a sweep gives (GATE_GRACE_MS).
 */
#pragma once

#include "replication/batch.h"

/* Journals the key for the batch's present holders. It may enter BATCH_OPENING. */
void journalling_begin(struct write_batch *batch);

/* Call after the commands. Enters BATCH_CONFIRMING, unless it returns false for "nothing to do". */
bool journalling_confirm(struct write_batch *batch);

/* Gives up whatever has not ended yet. */
void journalling_stop(struct write_batch *batch);
