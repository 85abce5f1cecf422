/*
 * Looks one name up in the way of its kind, without blocking its loop. discovery/resolver.h starts
 * lookups on that loop's thread, and each frees itself.
 *
 *     discover           libc, and then DNS over TCP for the rest of a shortened answer
 *     discover_srv       DNS over TCP, or else over UDP
 *     discover_cluster   discovery/nodes.h
 */
#pragma once

#include "discovery/answer.h"
#include "net/loop.h"

/* It takes over the answer's servers. The lookup is gone by then, and must not be cancelled. */
typedef void lookup_callback(void *context, struct answer *answer);

/* Copies `known` and retains `config`, which has it. Never calls `done` before it returns. */
struct lookup *lookup_start(struct loop *loop, const struct discovery *known, struct config *config,
                            lookup_callback *done, void *context);
void lookup_cancel(struct lookup *lookup);
