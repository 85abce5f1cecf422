/* The applications' connections to their proxies, in the text protocol. */
#pragma once

#include "simulator/world/keys.h"

/* Each application has this many threads, with a connection each. */
#define CLIENTS_MOST_CONNECTIONS 24

/*
 * Sends the operations as one pipeline, with `gap` between its lines, and has the checks judge each
 * reply. It runs on one of the simulator's threads, and returns when all are answered or the
 * connection is lost. It sends nothing and returns false if the proxy takes no clients, or if all
 * of the application's threads wait.
 */
bool clients_perform(size_t proxy, struct operation **operations, size_t count, uint64_t gap);

/* Whether one of the application's threads is free to send to that proxy. */
bool clients_have_room(size_t proxy);

/* When the oldest pipeline that is still unanswered was sent, or NEVER. Sets its proxy. */
uint64_t clients_waiting_since(size_t *proxy);

/* Closes the connections that are not in use. */
void clients_disconnect(size_t proxy);
