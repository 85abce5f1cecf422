/*
 * The replicated write: takes one write batch through its states (replication/batch.h), on the
 * worker's thread. The replicator starts it. Each state that has work costs one round trip.
 *
 *     LOCKING -> OPENING -> FETCHING -> APPLYING ---> SPREADING -> CLEANING -> CONFIRMING -> DONE
 *        |                   ^   |        |            ^  |   |     ^   ^         |
 *        v                   `---|--- EVICTED          |  v   v     |   `- LATE <-'
 *       BUSY                     `-> PREDICTING -> READING_BACK  OUTWAITING
 *
 * - With the lock, the primary is asked whether it has the item, and holders are vetted if need be.
 * - A missing item is fetched from the next holder that has it, unless it is about to be replaced.
 * - Sets and deletes go to all holders at once, and so straight to SPREADING. Other commands run at
 *   the home, whose item is then read back and spread.
 * - A batch that follows another under the same lock needs no round trip before its commands, and
 *   may predict their result (replication/counting.h).
 * - A batch that has been slow is VERIFYING after CLEANING (replication/copy_guard.h).
 * - OPENING, CONFIRMING and LATE are for a fleet's writes past a server, and belong to
 *   replication/journalling.h. OUTWAITING belongs to replication/unlocked.h.
 *
 * If a secondary is lost, the batch finds new holders and reads the item back for them. If the home
 * is lost, or the lock's time runs out, it is ABORTED.
 *
 * No copy is made without the lock, and a write is acknowledged only when every live holder has it
 * or has nothing. So a reader needs no lock, except for a hit on a secondary under a smaller
 * write_quorum.
 */
#pragma once

#include "replication/batch.h"

/* `batch->lock` must be begun. `ended` may be called before this returns. */
void coordinator_start(struct write_batch *batch, struct list *waiting, const size_t *key_count,
                       struct journal *journal, void (*ended)(struct write_batch *batch));

/* Whether another batch may follow under the lock of this one, which is done. */
bool coordinator_can_continue(const struct write_batch *batch);

/* Starts that batch, which has the lock already. */
void coordinator_continue(struct write_batch *batch);
