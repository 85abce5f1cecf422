/*
 * These functions wrap the socket operations that need options or care, for whoever listens or
 * connects, on any thread. The descriptors that they return are non-blocking and the caller's.
 */
#pragma once

#include "net/address.h"

/* Starts connecting, or returns -1 with errno set. A refusal may show only at the first I/O. */
int socket_connect(const struct endpoint *endpoint);

#define SOCKET_MOST_LISTENING 8

/*
 * Listens on every endpoint of `address`, blocking while a name resolves, and returns the number
 * of descriptors; 0 with `problem` set. Replaces a Unix socket file that nobody listens on.
 * A socket of net/inherited.h is used if there is one.
 */
size_t socket_listen(const struct address *address, int descriptors[SOCKET_MOST_LISTENING],
                     struct problem *problem);

/* Removes the file of a Unix socket once listening has ended. Ignores any other address. */
void socket_remove_path(const struct address *address);

/* Closes with a reset, so that the kernel never sends what it still holds. */
void socket_abort(int descriptor);

/* Makes every close do that, also the kernel's own when the process is killed. */
void socket_reset_on_close(int descriptor);

/* Returns how many bytes were written that the peer has not acknowledged. */
size_t socket_undelivered(int descriptor);

struct address socket_peer(int descriptor);

/* Writes the peer's address, or its process id if it has come over a Unix socket. */
void socket_name_peer(int descriptor, char *out, size_t size);

/* Returns how many descriptors the process may have open now. */
size_t socket_limit(void);
void socket_raise_limit(void);
