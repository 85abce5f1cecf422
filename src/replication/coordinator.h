/*
 * The replicated write: takes one write batch through its stages, on the worker's thread. The
 * replicator starts it. Each stage that has work costs one round trip, and advance() alone changes
 * the stage. A busy lock ends the batch, as does the loss of the home at any stage.
 *
 *     LOCK -> FETCH -> (apply) -> READ_BACK -> CLEAN ----------------------------------> REPLY
 *                                     ^          `--> SEEK_RIVAL <-> AWAIT_RIVAL --------^
 *                                     `-- from any later stage, if a secondary is lost
 *
 *     LOCK       takes the lock on the primary, and asks whether that has the item. Holders
 *                that need it are vetted. With no primary or no admitted write, it goes straight to
 * CLEAN or REPLY FETCH      gets a missing item from the next holder that has it, and adds it to
 * the primary (apply)    runs the commands at the home. Sets and deletes go to the secondaries at
 * the same time; after anything else the item is read back and spread to them READ_BACK  does that
 * again if the secondaries are still outdated. If the primary has evicted the item since LOCK, so
 * that no command had an effect, it goes back to FETCH once CLEAN      deletes the leftovers,
 * unless they could go along with the commands
 *     *_RIVAL    are for a write to which a full server has refused the lock
 *
 * A batch that follows another under the same lock starts at (apply): see replication/counting.h.
 *
 * In a fleet, a write that goes past a server is journalled from LOCK on, and REPLY waits for that.
 * If it goes past the first, FETCH waits for an open outage too. Should that end meanwhile,
 * DELETE_LATE deletes the key everywhere, and REPLY waits again. Sets are run again instead.
 *
 * No copy is made without the lock, and a write is acknowledged only when every live holder has it
 * or has nothing. So a reader needs no lock, except for a hit on a secondary under a smaller
 * write_quorum.
 */
#pragma once

#include "replication/batch.h"

/* `batch->lock` must be begun. `ended` may be called before this returns. */
void coordinator_start(struct write_batch *batch, struct list *waiting, const size_t *key_count,
                       struct journal *journal,
                       void (*ended)(struct write_batch *batch, enum batch_result result));

/* Whether another batch may follow under the lock of this one, which is done. */
bool coordinator_can_continue(const struct write_batch *batch);

/* Starts that batch, which needs no round trip for its LOCK stage. */
void coordinator_continue(struct write_batch *batch);
