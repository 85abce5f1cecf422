/*
 * The control thread's loop, and what it owns: the cluster, the monitors, the migration, the fleets
 * and the workers. It starts and stops them in order. The other modules in this folder work on it,
 * all on the main thread.
 */
#pragma once

#include "fleet/fleets.h"
#include "worker/worker.h"

struct control {
    struct loop loop;
    struct cluster cluster;
    struct counters *counters;
    struct recovery recovery;
    struct migration migration;
    struct fleets fleets;              /* It has the configuration as it was loaded. */
    struct discovery_list discoveries; /* The latest, for the names of that configuration. */
    struct worker **workers;
    size_t running_workers;
    struct task notify_workers;
};

/* Takes over `config`. On failure too the caller must call control_stop(). */
bool control_start(struct control *control, struct config *config, struct problem *problem);
void control_stop(struct control *control);

/* Takes over `config` and makes it the one in force. It cannot fail. */
void control_apply(struct control *control, struct config *config);

/* Takes over the list. Known servers get their addresses from it, but no ring changes. */
void control_take_discoveries(struct control *control, const struct config *config,
                              struct discovery_list discoveries);
