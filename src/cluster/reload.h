/*
 * Builds a new configuration, on a thread of its own, and puts it in force: when asked, when the
 * watched file changes, and when a `discover` name does.
 */
#pragma once

#include "cluster/cluster.h"
#include "cluster/watch.h"

struct reloader {
    struct cluster *cluster; /* NULL if it was never initialised */
    const char *path;        /* borrowed; NULL if there is no file */
    struct section started;
    struct address_list listening;
    struct address_list listening_tls;
    bool is_exposed;   /* and the log has said so */
    struct load *load; /* the one that is running, or NULL */
    bool is_wanted_again;
    struct watch watch;
    struct timer rediscover;
    bool discovery_fails;
};

/* Remembers what only a restart can change. False, but initialised, if the cluster cannot serve. */
bool reloader_init(struct reloader *reloader, struct cluster *cluster, const char *path,
                   struct problem *problem);

/* Call before cluster_stop(). */
void reloader_destroy(struct reloader *reloader);

void reloader_start(struct reloader *reloader);
