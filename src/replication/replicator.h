/*
 * The way in for everything that changes a key on more than one server: replicated writes, read
 * repair, and the migration of an item, whether a request or the mover asks for it. Each worker
 * owns one, and only its thread uses it.
 *
 * It has a queue for each key in hand. All messages that wait there share the next write batch
 * (replication/coordinator.h), so a key that many clients write costs one lock for each batch.
 * Where other workers or proxies want the key too, they take turns (replication/turns.h), and a
 * turn lasts for a few milliseconds if the batches follow each other closely.
 */
#pragma once

#include "base/table.h"
#include "replication/batch.h"

/* Its queues free themselves. */
struct replicator {
    struct thread_context *thread;
    struct backends *backends;
    struct journal journal; /* The router uses it too. */
    uint32_t background_repairs;
    struct table queues;
};

/* `replicator` must be zeroed. */
void replicator_init(struct replicator *replicator, struct backends *backends);

/* Runs the message under its key's lock. It never finishes before this returns. */
void replicator_submit(struct replicator *replicator, struct message *message);

/*
 * Has the key's item put on each of its replicas, and taken off other servers. `done` gets a
 * message that has no command. `dumped` is what a key dump said of the item, or NULL.
 */
void replicator_move(struct replicator *replicator, pool_scope scope, struct slice key,
                     const struct dump_entry *dumped, message_callback *done, void *context);

/* Like replicator_move(), in the background. */
void replicator_repair(struct replicator *replicator, pool_scope scope, struct slice key);

/* Sends `replica` one of the proxy's own reads. With `repairs`, a miss has that key repaired. */
void replicator_check(struct replicator *replicator, pool_scope scope, struct server *replica,
                      struct message *read, bool repairs);

/* Whether another repair may be started in the background. */
bool replicator_has_room(const struct replicator *replicator);
