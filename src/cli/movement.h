/*
 * Counts the keys that must be copied to some server if one configuration replaces another.
 * `mcring plan` reports it. A movement borrows both configurations.
 */
#pragma once

#include "config/config.h"

struct move {
    const char *from; /* A server that loses the key, or else the key's owner. */
    const char *to;
    uint64_t keys;
};

/* A key space is the keys with one prefix, which have one pool in each configuration. */
struct key_space {
    struct slice prefix; /* This is NUL-terminated, and empty for the keys that match no prefix. */
    pool_scope scope;    /* Unless this is SCOPE_SHARED, it has every key of one pool's listener. */
    const struct pool_config *old;
    const struct pool_config *new;
    size_t *old_place; /* For each new server, its place in the old list, or SIZE_MAX. */
    uint64_t keys;
    uint64_t moved; /* The keys that get a replica which they did not have. */
    uint64_t copies_made;
    uint64_t copies_dropped;
    uint64_t *pairs; /* This matrix counts the copies made by old server and new server. */

    /* movement_summarise() sets the remaining fields. */
    double least;       /* This fraction must move for each server to have its fair share. */
    struct move *moves; /* The largest move comes first. */
    size_t move_count;
};

struct movement {
    struct key_space *spaces;
    size_t count;
};

void movement_init(struct movement *movement, const struct config *old, const struct config *new);
void movement_free(struct movement *movement);

/* This is a key_visitor, whose context is the movement. */
void movement_add(void *context, struct slice key);

/* Adds about a million made-up keys, equally many to each space. */
void movement_add_samples(struct movement *movement);

void movement_summarise(struct movement *movement);
