/*
 * A *scenario* is a run whose faults and requests follow a script. It brings about an overlap that
 * chance finds in one seed of thousands, and goes on doing so when the order of events changes. The
 * seed still decides the delays, the placement and that order, and the usual checks judge the run.
 * So a script keeps to the assumptions of the promises.
 */
#pragma once

#include "simulator/world/plan.h"

struct scenario {
    const char *name;
    void (*script)(void);
    struct deployment deployment;
};

/* Each list ends with one that has no name. */
extern const struct scenario copy_scenarios[], lock_scenarios[], record_scenarios[],
    ring_scenarios[], schedule_scenarios[], sweep_scenarios[];

/* Both return NULL if there is none. */
const struct scenario *scenario_at(size_t index);
const struct scenario *scenario_find(const char *name);

/* Runs on one of the simulator's threads, from the start of the proxies until they have stopped. */
void scenario_run(const struct scenario *scenario);
