/*
 * Cuts a client's input into commands and has client/dispatch.h run them, as far as the client's
 * share of memory allows. client/clients.h calls it, on the worker's thread.
 */
#pragma once

#include "client/client.h"

/* Takes commands until the input runs out, or sets `client->stalled`. */
void commands_take(struct client *client);
