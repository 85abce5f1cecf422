/* The socket calls that need options or care. Descriptors are non-blocking and the caller's. */
#pragma once

#include "net/address.h"

/* Starts connecting; a refusal may show only at the first read or write. -1 with errno set. */
int socket_connect(const struct endpoint *endpoint);

/* Replaces a Unix socket file that nobody listens on. -1 with errno set. */
int socket_listen(const struct endpoint *endpoint);

/* Closes with a reset, so that the kernel never sends what it still holds. */
void socket_abort(int descriptor);

struct address socket_peer(int descriptor);

/* How many descriptors the process may have open now. */
size_t socket_limit(void);
void socket_raise_limit(void);
