/*
 * A *ring* is everything that places a pool's keys. This module turns one into a line of text for a
 * fleet's record, builds one from such a line, and makes configurations in which a pool has another
 * ring than its own. fleet/ calls it, on the control thread. A line is treated as hostile.
 *
 * The line has words of the form NAME=VALUE, with %XX for a blank, % and bytes outside ASCII. A
 * `weight`, in millionths, a `name` and a `zone` belong to the `server` before them.
 */
#pragma once

#include "config/config.h"

struct ring {
    struct config *config;          /* One reference, or NULL if there is no ring. */
    const struct pool_config *pool; /* The pool of `config` that has the ring. */
};

/* The caller frees the result. It has no secret. */
char *ring_describe(const struct pool_config *pool);

/* Removes words from `text` up to its next server, and sets that. Returns false at the end. */
bool ring_next_server(struct slice *text, struct address *address);

/* The hash secret, and the name that discovered servers prove under TLS, are those of `own`. */
bool ring_build(struct ring *ring, struct slice text, struct ring own, struct problem *problem);

/* Takes over `config`. Returns one like it in which the pool of that name, if any, has `ring`. */
struct config *ring_substitute(struct config *config, const char *pool_name, struct ring ring);
