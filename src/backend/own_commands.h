/*
 * Makes the messages that the proxy sends on its own account, on any thread, from that thread's
 * `blocks`. Such a message never fails over, and frees itself when it finishes. Its CAS values are
 * the server's own numbers, and not the tokens that clients see.
 */
#pragma once

#include "backend/message.h"
#include "cluster/server.h"
#include "protocol/item.h"

/* `value` includes its terminator, and is ignored unless the command has one. */
struct message *own_command(struct blocks *blocks, const struct command *command,
                            struct slice value);

/* A classic command on `key`. If it stores a value, that is empty. */
struct message *own_classic(struct blocks *blocks, enum verb verb, struct slice key,
                            int32_t exptime, uint64_t cas);

/* A classic storage command. `value` includes its terminator. */
struct message *own_store(struct blocks *blocks, enum verb verb, struct slice key, int32_t exptime,
                          uint64_t cas, struct slice value);

/* A meta command on any key. An ms stores an empty value. */
struct message *own_meta(struct blocks *blocks, enum verb verb, struct slice key,
                         const char *flags);

/* These build item_deleting(), item_fetching() and item_inspecting() for that server. */
struct message *own_delete(struct blocks *blocks, struct slice key);
struct message *own_fetch(struct blocks *blocks, struct slice key, const struct server *server);
struct message *own_inspect(struct blocks *blocks, struct slice key, const struct server *server);

/* A read that counts as a use of the item, and leaves its value out if the server can do that. */
struct message *own_use(struct blocks *blocks, struct slice key, const struct server *server);

/* Whether the reply to own_inspect() shows an item. */
bool own_found_item(const struct reply *reply);

/* A Unix time in 1970. A twemproxy would close the connection on a negative number. */
#define EXPTIME_LONG_PAST (30 * 24 * 60 * 60 + 1)

/*
 * Deletes the item only if it has that CAS value, unless that is 0. A full server may
 * refuse this.
 */
struct message *own_delete_if(struct blocks *blocks, struct slice key, uint64_t cas,
                              const struct server *server);
