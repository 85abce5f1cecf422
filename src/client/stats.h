/*
 * The answers to `stats`, which describe the proxy and not its servers. client/commands.h asks for
 * them, on the worker's thread.
 */
#pragma once

#include "cluster/thread_context.h"
#include "net/buffer.h"

/* Appends the whole reply to `stats ARGUMENTS`. The caller owns `out`. */
void stats_write(struct thread_context *thread, struct scope *scope, struct slice arguments,
                 struct buffer *out);
