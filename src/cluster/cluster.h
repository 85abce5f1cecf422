/*
 * The control thread's view of the servers: one monitor for each, kept across reloads, and the
 * workers that must hear of changes.
 */
#pragma once

#include "cluster/migration.h"
#include "net/loop.h"
#include "proxy/commons.h"

struct cluster {
    struct loop loop;
    struct commons commons;
    struct counters *counters;
    struct worker **workers;
    size_t running_workers;
    struct list monitors; /* in order of server id */
    uint32_t last_server_id;
    struct task notify;
    struct migration migration;
    bool is_stopping;
};

/* Takes over `config`. On failure too the caller must call cluster_stop(). */
bool cluster_start(struct cluster *cluster, struct config *config, struct problem *problem);
void cluster_stop(struct cluster *cluster);

/* Takes over `config` and makes it the one in force. Cannot fail. */
void cluster_apply(struct cluster *cluster, struct config *config);

/* Puts a topology with these layouts in force. It retains what it needs. */
void cluster_publish(struct cluster *cluster, struct config *config,
                     const struct other_layouts *others);

/* Borrowed until the next cluster_apply(). */
static inline const struct config *cluster_config(const struct cluster *cluster)
{
    return cluster->commons.topology->current.config;
}

/* Servers that are down do not count: an application should not leave service with its cache. */
bool cluster_is_ready(const struct cluster *cluster);

/* NULL if that server was removed long ago. */
struct monitor *cluster_find(const struct cluster *cluster, uint32_t server_id);

/* Tells the workers, at the end of this pass, that a server's state has changed. */
static inline void cluster_notify(struct cluster *cluster)
{
    loop_defer(&cluster->loop, &cluster->notify);
}
