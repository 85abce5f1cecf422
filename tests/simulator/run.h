/*
 * The course of one run. It uses up the process, since the simulator's state is in static
 * variables.
 *
 *     start -> fill -> load and faults -> await progress -> expose old values -> idle -> stop
 */
#pragma once

#include "simulator/checks/verdict.h"

/* The plan must have been made. */
void run(struct verdict *verdict);

/* The steps that every run begins with. It returns false if the proxies never came to serve. */
bool run_start_pool(void);
