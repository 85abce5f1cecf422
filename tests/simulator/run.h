/*
 * The course of one run. It uses up the process, since the simulator's state is in static
 * variables.
 *
 *     start -> fill -> load and faults -> await progress -> expose old values -> idle -> stop
 */
#pragma once

#include "simulator/checks/verdict.h"
#include "simulator/scenarios/scenario.h"

/* The plan must have been made. `scenario` is NULL unless that is scripted. */
void run(struct verdict *verdict, const struct scenario *scenario);

/* The steps that every run begins with. It returns false if the proxies never came to serve. */
bool run_start_pool(void);
void run_stop_pool(void);
