/*
 * Runs one command of a client, in either protocol: hands it to the router, or answers it if it
 * needs no server. client/commands.h and client/binary_commands.h call it, on the worker's thread.
 *
 * Each function that returns false has changed nothing, and the client must stall until it is
 * woken.
 */
#pragma once

#include "client/client.h"

/* Whether the client's share of memory has room for one more command with those traits. */
bool dispatch_has_room(const struct client *client, uint8_t traits);

struct framer_limits dispatch_limits(const struct client *client);

bool dispatch_find_route(struct client *client, struct slice key, uint8_t traits,
                         struct route *route);

/* Sends a command on one key. If `refusal` is set, it is the reply whatever the server says. */
bool dispatch_keyed(struct client *client, const struct command *command, struct slice value,
                    const char *refusal);

/* Runs anything but a retrieval, which may have several keys. */
bool dispatch_frame(struct client *client, const struct frame *frame);
