/*
 * The commands by which a proxy shows on a server that it owes that server copies (cluster/fill.h).
 * If the proxy dies, the others see that the debt has lapsed, and refill the server. Whoever
 * deletes a replica's key calls it, on any thread, and so does the worker that copies the keys
 * back.
 */
#pragma once

#include "backend/message.h"
#include "cluster/holders.h"

/*
 * Call before `key` is deleted from `server`. Returns the number of messages, which the
 * caller must send to that server ahead of the delete.
 */
size_t backlog_note_deletion(struct blocks *blocks, const struct topology *topology,
                             struct server *server, struct slice key, struct message *out[2]);

/* Returns the message that shows for a few more seconds that a backlog is being worked off. */
struct message *backlog_renew(struct blocks *blocks, const struct topology_server *entry);

/* Returns the message that takes an announcement back. */
struct message *backlog_end(struct blocks *blocks, const struct topology_server *entry);

/* Returns the message that asks for a whole refill of the server. */
struct message *backlog_unmark(struct blocks *blocks, const struct topology_server *entry);
