/*
 * mcrouter may route each kind of command in its own way, and mcring has one way for a pool. This
 * module finds the pool that comes nearest to a route, and remarks on the differences in the
 * document, which owns the result's texts.
 */
#pragma once

#include "config/config.h"
#include "import/routes.h"

struct policy {
    struct target pool; /* It has no servers if the route leads nowhere. */
    bool replicates;
    struct target mirrors[MOST_COPIES];
    enum mirror_commands mirrored[MOST_COPIES];
    size_t mirror_count;
};

struct policy policy_of(struct document *document, struct node route);
