/*
 * Brings a server back after a failure: probes each of its addresses, waits for its fences, has its
 * hints repaired, and puts it in service. It is the task of each monitor, on the control thread.
 */
#pragma once

#include "recovery/monitor.h"

/* The function of `monitor->advance`. It does what the monitor's phase calls for next. */
void rejoin_advance(struct task *task);
