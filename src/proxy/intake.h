/* Turns a client's input into requests, as far as its share of memory allows. */
#pragma once

#include "proxy/client.h"

/* Takes commands until the input runs out, or sets `client->stalled`. */
void intake_run(struct client *client);
