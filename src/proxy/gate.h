/*
 * What a new client must do before it is served: finish its TLS handshake, and log in as it would
 * to memcached. Until then it is read in small pieces, and has `handshake_timeout`.
 */
#pragma once

#include "proxy/client.h"

#define GATE_READ_SIZE ((size_t)2048)

/* For a client whose stream has just been opened. Does nothing if there is nothing to wait for. */
void gate_enter(struct client *client);

static inline bool gate_holds(const struct client *client)
{
    return list_is_linked(&client->gate_node);
}

/* Takes input until the client is let in, which leaves the rest; or sets `client->stalled`. */
void gate_run(struct client *client);

/* Whether a valid `set` of a client that is already in is another login, which must not be stored.
 */
bool gate_is_login(const struct client *client, const struct frame *frame);

/* For a client that is closing. */
void gate_leave(struct client *client);

/* Closes those whose time is up. */
void gate_keep_house(struct worker *worker);
