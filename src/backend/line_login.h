/*
 * Opens a blocking connection to a server, with TLS and login if the options have them. Key dumps
 * and discovery use it, each on a thread that may wait. The caller owns the stream.
 */
#pragma once

#include "cluster/server.h"
#include "net/line_stream.h"

/* The arguments are as in struct line_stream. On failure too the caller must close the stream. */
bool line_login_open(struct line_stream *lines, const struct connect_options *options,
                     uint64_t timeout, bool (*keeps_waiting)(void *context), void *context);
