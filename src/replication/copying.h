/*
 * The parts of a write batch that read an item on one server and store it on others. The
 * coordinator calls them, on the worker's thread.
 *
 * A copy has the item's value, flags and lifetime, and its CAS value where the target lets that be
 * set. An item is not copied if the target cannot hold it, if the batch has no lock, or if its
 * lifetime is unknown. A server without meta commands does not show lifetimes, so there one is
 * known only from a command of this batch or from the mover's key dump. replication/copy_guard.h
 * has the rules for copies that other writers may cross.
 */
#pragma once

#include "replication/batch.h"

/* Gets the item from `copies.source` to the primary, or else makes the source the batch's home. */
void copying_fetch(struct write_batch *batch);

/* Call with the home's reply to each of the batch's commands. */
void copying_note_reply(struct write_batch *batch, const struct message *message,
                        const struct reply *reply);

/*
 * Reads the item at the home, and then gives outdated secondaries the same item or none. Returns
 * false, and sends nothing, if no secondary may lack the item.
 */
bool copying_read_back(struct write_batch *batch);

/*
 * Stores `item` on each holder but the home, if that has an item already. All of them must be live
 * replicas. Returns false, and sends nothing, if some copy may not be made.
 */
bool copying_replace(struct write_batch *batch, const struct item *item, message_callback *done);
