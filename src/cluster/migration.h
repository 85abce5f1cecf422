/* Decides which layouts a topology needs beside the current one, and for how long. */
#pragma once

#include "cluster/mover.h"

struct cluster;

/* Start from zero. */
struct migration {
    struct mover *mover; /* NULL unless its thread runs */
    uint64_t change;     /* that is under way; 0 if there is none */

    uint64_t started;
    struct timer window;
    struct timer announcement;
};

void migration_init(struct cluster *cluster);

/* Call while the workers still run. */
void migration_stop(struct cluster *cluster);

/* The other layouts for a topology with `config`. They borrow from it and from the one in force. */
struct other_layouts migration_layouts_for(const struct cluster *cluster, struct config *config);

/*
 * Call before publishing such a topology, with its servers enlisted. A server with a leftover mark
 * must not become the owner of those leftovers, so it is flushed if the change may give it keys.
 */
void migration_guard_leftovers(struct cluster *cluster, const struct config *config,
                               const struct other_layouts *others);

/* Call after publishing a topology, once workers run. */
void migration_follow(struct cluster *cluster);

/* Has the keys that stand-ins hold for `server` moved to it when it serves again, if it can. */
bool migration_hand_back(struct cluster *cluster, const struct server *server);

/* Whether that is still under way. */
bool migration_hands_back(const struct cluster *cluster, const struct server *server);

/* Whether `server` is removed, and the running migration has drained it. */
bool migration_has_let_go_of(const struct cluster *cluster, const struct server *server);

/* The process is stopping: lifts the throttle. Says whether there is anything to wait for. */
bool migration_hurry(struct cluster *cluster);
