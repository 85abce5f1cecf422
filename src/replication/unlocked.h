/*
 * The part of a write batch whose lock a full server has refused. That server can grant the lock to
 * another writer an instant later. Such a *rival* may copy the old item over what this batch has
 * written, so the batch looks for one, waits for it, and then deletes the key everywhere.
 * The coordinator calls it, on the worker's thread.
 */
#pragma once

#include "replication/batch.h"

static inline bool unlocked_writes(const struct write_batch *batch)
{
    return batch->has_writers && !key_lock_is_exclusive(&batch->lock);
}

/* Call once the commands are answered. If they have changed nothing, a rival can undo nothing. */
static inline bool unlocked_must_outwait(const struct write_batch *batch)
{
    return unlocked_writes(batch) &&
           (batch->has_changed_item || batch_has_any(batch, message_invalidates));
}

/* Call just after the commands of such a batch have been sent. */
void unlocked_follow_commands(struct write_batch *batch);

/* The step that follows BATCH_OUTWAITING. It enters BATCH_CLEANING once no rival is left. */
void unlocked_outwait_rival(struct write_batch *batch);
