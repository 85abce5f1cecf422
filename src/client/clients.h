/*
 * Serves a worker's client connections: reads and writes their sockets, and closes them. The worker
 * calls this, on its own thread.
 */
#pragma once

#include "client/client.h"

void clients_init(struct clients *clients, struct router *router, struct mirrors *mirrors);

/* Takes ownership of `descriptor`, which the cluster has already counted. */
void clients_add(struct clients *clients, int descriptor, bool is_tls, struct scope *scope);

/* Closes clients that are too slow to log in, or hoard memory when it is short. Call it often. */
void clients_maintain(struct clients *clients);

/* Has each client take what has arrived, read no more, and close once that is answered. */
void clients_drain(struct clients *clients);

/* Drops every connection at once. Requests in flight still run, and their replies are discarded. */
void clients_close(struct clients *clients);
