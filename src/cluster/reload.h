/* Loads the configuration file again, on a thread of its own, and puts it in force. */
#pragma once

#include "cluster/cluster.h"

struct reloader {
    struct cluster *cluster;
    const char *path; /* borrowed; NULL if there is no file */
    struct section started;
    struct address_list listening;
    struct load *load; /* the one that is running, or NULL */
    bool is_wanted_again;
};

/* Remembers what only a restart can change. False, but initialised, if `config` cannot serve. */
bool reloader_init(struct reloader *reloader, struct cluster *cluster, const struct config *config,
                   const char *path, struct problem *problem);

/* Call before cluster_stop(). */
void reloader_destroy(struct reloader *reloader);

void reloader_start(struct reloader *reloader);
