/* Accepts connections on every endpoint of one address. */
#pragma once

#include "net/address.h"
#include "net/loop.h"

/* Takes ownership of the non-blocking `descriptor`. */
typedef void listener_callback(void *context, int descriptor);

/* Blocks while a host name resolves. NULL with `problem` set. */
struct listener *listener_open(struct loop *loop, const struct address *address,
                               listener_callback *accepted, void *context, struct problem *problem);

/* Also removes the file of a Unix socket. Accepts NULL. */
void listener_close(struct listener *listener);
