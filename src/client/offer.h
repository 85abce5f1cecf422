/*
 * What the proxy can offer a client, given the releases of that client's servers: the number in the
 * reply to `version`, and whether meta commands work. It runs on the worker's thread.
 */
#pragma once

#include "client/client.h"

/* Returns false if a proxy that has just started should wait for its servers to answer first. */
bool offer_is_known(struct client *client);

/* Returns three numbers with dots between, which are no higher than those of any server. */
struct release_text offer_version(struct client *client);

/* Whether every server has today's meta commands. */
bool offer_has_meta(struct client *client);
