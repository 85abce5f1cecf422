/*
 * Turns a client's input into requests and hands them to the router, as far as the client's share
 * of memory allows. It answers the commands that need no server itself. client/clients.h calls it,
 * on the worker's thread.
 */
#pragma once

#include "client/client.h"

/* Takes commands until the input runs out, or sets `client->stalled`. */
void commands_take(struct client *client);
