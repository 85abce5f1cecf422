/*
 * A listener accepts connections on every endpoint of one address. daemon/ owns one for each
 * address that clients connect to, and runs them on a worker's thread.
 */
#pragma once

#include "net/address.h"
#include "net/loop.h"

/* The callback takes ownership of the non-blocking `descriptor`. */
typedef void listener_callback(void *context, int descriptor);

/*
 * Connections queue up from now on. It blocks while a host name resolves, and may be called from
 * any thread. On failure, returns NULL with `problem` set.
 */
struct listener *listener_open(struct loop *loop, const struct address *address,
                               listener_callback *accepted, void *context, struct problem *problem);

/* Begins to accept. Like listener_close(), it must run on the loop's thread. */
void listener_start(struct listener *listener);

/* Also removes the file of a Unix socket. Accepts NULL. */
void listener_close(struct listener *listener);
