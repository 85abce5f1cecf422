/*
 * The listening sockets that a service manager has passed in LISTEN_FDS. They stay open in the
 * manager, so no connection is refused while the proxy restarts. Only the main thread uses this.
 */
#pragma once

#include "net/address.h"

/* Call first thing, before other descriptors are opened. */
void inherited_collect(void);

/* Returns the socket that listens on `endpoint`, which the caller then owns, or -1. */
int inherited_take(const struct endpoint *endpoint);

/* Whether a socket of that Unix path was passed in, so that the file is the manager's. */
bool inherited_has_path(const char *path);

/* Warns of each socket that nothing has taken, and closes it. */
void inherited_close_rest(void);
