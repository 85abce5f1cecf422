/*
 * Keeps a write batch's copies from spreading an old value where its key lock does not. That is so
 * if the lock vanishes, and in a fleet if another proxy writes past one of the key's servers and so
 * takes its lock elsewhere. A copy is forbidden if that is known beforehand, and is otherwise taken
 * back. replication/copying.h and the coordinator call it, on the worker's thread.
 */
#pragma once

#include "replication/batch.h"

/* An item that was asked for this long ago may have outlasted the lock under which it was read. */
#define OLD_ITEM_MS 250

/* Call with the batch's first look at its holders. A copy that is never made cannot be read. */
void copy_guard_seek_gates(struct write_batch *batch);

/* If not, the batch counts as barred. */
bool copy_guard_allows(struct write_batch *batch, const struct holder *source,
                       const struct holder *target);

/* Call right after a copy has been sent. */
void copy_guard_follow(struct write_batch *batch, const struct holder *source,
                       const struct holder *target);

/*
 * Call once a secondary has stored a copy that is late, or that no write stands behind. If the lock
 * has vanished by then, the copy may have undone a delete.
 */
void copy_guard_check_lock(struct write_batch *batch, const struct holder *target);

/* Call once the batch has its lock. */
void copy_guard_begin_writes(struct write_batch *batch);

/*
 * Call once every holder has the result. If the primary has restarted while a write was still on
 * its way to another holder, a rival may have fetched the old item from there. So a batch that has
 * been slow reads its lock again, and is aborted if that is gone. Returns whether it does so.
 */
bool copy_guard_verify_lock(struct write_batch *batch);
