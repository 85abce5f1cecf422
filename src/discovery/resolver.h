/*
 * Looks up all the discovery names of a configuration at once, and takes in the answers. A bad one
 * changes no server. The daemon runs one on the control thread's loop; whoever loads a
 * configuration uses the blocking function instead.
 */
#pragma once

#include "discovery/lookup.h"

/* Start from zero, with `done` set. */
struct resolver {
    void (*done)(struct resolver *resolver); /* It must take over or free `found`. */
    struct discovery_list found;
    struct config *config; /* One reference while lookups run, and otherwise NULL. */
    struct pending_name *names;
    size_t outstanding;
};

/* `known` has the configuration's names, of which there must be some, and is copied. */
void resolver_start(struct resolver *resolver, struct loop *loop, struct config *config,
                    const struct discovery_list *known);

/* Does nothing unless lookups are running. */
void resolver_cancel(struct resolver *resolver);

/*
 * Takes over `config`, which may be NULL, and returns it with the servers that are found now, or
 * NULL with `problem` set. A name that fails is no error. It blocks.
 */
struct config *resolver_complete(struct config *config, const char *file_name,
                                 struct problem *problem);
