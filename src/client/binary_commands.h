/*
 * Takes a binary client's requests from its input, and has client/dispatch.h run the text commands
 * that stand for them. client/commands.h calls it, on the worker's thread.
 */
#pragma once

#include "client/client.h"

/* Returns false when there is nothing more to take for now, and may then set `client->stalled`. */
bool binary_take_next(struct client *client);
