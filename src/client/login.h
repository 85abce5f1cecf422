/*
 * What a new client must do before it is served: finish its TLS handshake, and log in as it would
 * to memcached. Until then it is a *newcomer*, which is read in small pieces and has
 * `handshake_timeout`. The other client modules call this, on the worker's thread.
 */
#pragma once

#include "client/client.h"
#include "protocol/binary.h"

#define NEWCOMER_READ_SIZE ((size_t)2048)

/* Call once the client's stream is open. It does nothing if there is nothing to wait for. */
void newcomer_begin(struct client *client);

static inline bool client_is_newcomer(const struct client *client)
{
    return list_is_linked(&client->newcomer_node);
}

/* Takes input until the client is let in, which leaves the rest; or sets `client->stalled`. */
void newcomer_read(struct client *client);

/* Call when the client closes. It does nothing unless that is a newcomer. */
void newcomer_end(struct client *client);

/* Returns a newcomer whose time is up, which the caller must close; or NULL. */
struct client *newcomer_overdue(struct clients *clients);

/* Whether a valid `set` from a client that is in is another login, which must not be stored. */
bool client_logs_in_again(const struct client *client, const struct frame *frame);

/* Runs a SASL request, whether the client is in or not. Returns an error line, or NULL. */
const char *login_by_sasl(struct client *client, const struct binary_request *request);

/* Whether the client has given a wrong password so often that its connection must end. */
bool login_is_given_up(const struct client *client);
