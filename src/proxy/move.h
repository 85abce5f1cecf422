/*
 * Takes one key off the servers that other layouts put it on. Clients' requests and the background
 * mover both use this, in every proxy of a fleet, so the lock is an item on the source server:
 *
 *     copy      source: add LOCK, mg KEY -> owner: add KEY -> source: md KEY by CAS -> delete LOCK
 *     discard   source: md KEY, mg LOCK  -> wait until that holder of LOCK is gone
 *
 * A copy is made only under the lock, and `add` never replaces a newer value. A set goes to the
 * owner and then discards; a delete copies first, like an update, and waits for any other copier.
 * Either way the key is never missing in between, a copier that comes later finds nothing, and one
 * that came earlier has finished before the client hears of the write.
 */
#pragma once

#include "protocol/item.h"
#include "proxy/message.h"
#include "proxy/worker.h"

enum move_purpose {
    MOVE_FOR_READ,      /* copies; a source that is down is passed over */
    MOVE_FOR_UPDATE,    /* copies; a source that is down gets a hint */
    MOVE_FOR_OVERWRITE, /* the same, and outwaits other copiers; discards if it cannot copy */
    MOVE_IN_BACKGROUND, /* like a read, but reports only when the source is clean */
};

enum move_result {
    MOVE_FAILED,
    MOVE_DONE,
    MOVE_DISCARDED, /* done, and there was an item to discard */
};

/*
 * Called once, on the worker's thread, and never before move_start() returns. On success the
 * routes are as the move saw them, and requests sent now arrive after the copy.
 */
typedef void move_callback(void *context, enum move_result result);

/* Takes the place of the move_callback when the item turns up, which is then copied all the same.
 */
typedef void move_shortcut(void *context, const struct item *item);

/* Copies `key`. `shortcut` may be NULL. The move frees itself. */
void move_start(struct worker *worker, struct slice key, enum move_purpose purpose,
                move_callback *done, move_shortcut *shortcut, void *context);

/* After a write on `writer`: discards the key from `others`. */
void move_sweep(struct worker *worker, struct slice key, struct server *writer,
                const struct holders *others, const struct topology *topology, move_callback *done,
                void *context);

/* For a message with `is_step` that has left its link. `reply` is NULL if it got no answer. */
void move_step_ended(struct worker *worker, struct message *message, const struct reply *reply);
