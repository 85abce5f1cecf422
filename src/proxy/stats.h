/* The answers to `stats`, which describe the proxy and not its servers. */
#pragma once

#include "net/buffer.h"
#include "proxy/worker.h"

/* Appends the whole reply to `stats ARGUMENTS`. */
void stats_write(struct worker *worker, struct slice arguments, struct buffer *out);
