/*
 * A listener accepts connections on every endpoint of one address. daemon/ owns one for each
 * address that clients connect to, and runs them on the control thread.
 */
#pragma once

#include "net/address.h"
#include "net/loop.h"

/* The callback takes ownership of the non-blocking `descriptor`. */
typedef void listener_callback(void *context, int descriptor);

/* Blocks while a host name resolves. On failure, returns NULL with `problem` set. */
struct listener *listener_open(struct loop *loop, const struct address *address,
                               listener_callback *accepted, void *context, struct problem *problem);

/* Also removes the file of a Unix socket. Accepts NULL. */
void listener_close(struct listener *listener);
