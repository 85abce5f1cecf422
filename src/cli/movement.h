/* Counts the keys that two configurations put at different addresses, for `mcring plan`. */
#pragma once

#include "config/config.h"

struct move {
    const char *from;
    const char *to;
    uint64_t keys;
};

/* The keys with one prefix, which have one pool in each configuration. */
struct key_space {
    struct slice prefix; /* NUL-terminated; empty for the keys that match none */
    const struct pool_config *old;
    const struct pool_config *new;
    uint64_t keys;
    uint64_t *pairs; /* keys by old server and new server */

    /* Set by movement_finish(). */
    uint64_t moved;
    double least;       /* the fraction that must move for each server to have its fair share */
    struct move *moves; /* largest first */
    size_t move_count;
};

/* Borrows the configurations. */
struct movement {
    struct key_space *spaces;
    size_t count;
};

void movement_init(struct movement *movement, const struct config *old, const struct config *new);
void movement_free(struct movement *movement);

/* A key_visitor. */
void movement_add(void *movement, struct slice key);

/* Adds about a million made-up keys, equally many to each space. */
void movement_add_samples(struct movement *movement);

void movement_finish(struct movement *movement);
