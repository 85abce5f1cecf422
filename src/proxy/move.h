/*
 * Everything that touches a key on more than one server: replicated writes, read repair, and the
 * migration of an item, whether a request or the mover asks for it.
 *
 * A worker has one move for each key in hand. Riders queue there, and all who are waiting share the
 * next turn (turn.h), so a key that many clients write costs one lock for each batch.
 */
#pragma once

#include "proxy/rider.h"
#include "proxy/worker.h"

/* `rider->done` is never called before this returns. `key` is copied. */
void move_join(struct worker *worker, struct slice key, struct rider *rider);

/* Whether a repair that nobody waits for may be started. */
bool move_has_room(const struct worker *worker);

/* Has the key's item put on each of its replicas, and taken off other servers. */
void move_repair(struct worker *worker, struct slice key);

/* The same, but only if `replica` turns out to lack it. */
void move_repair_if_missing(struct worker *worker, struct slice key, struct server *replica);
