/*
 * The answers to `stats`: the proxy's own figures for traffic, and its servers' totals for storage.
 * Both are those of the client's listener. client/dispatch.h asks for them, on the worker's thread.
 */
#pragma once

#include "client/client.h"

/* Returns false if the servers or the control thread are still being asked, so that the caller
 * should try again soon. */
bool stats_are_ready(struct client *client, struct slice arguments);

/* Appends the whole reply to `stats ARGUMENTS`. The caller owns `out`. */
void stats_write(struct client *client, struct slice arguments, struct buffer *out);
