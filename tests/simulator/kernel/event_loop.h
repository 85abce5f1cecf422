/*
 * libevent's loop, on simulated descriptors and time. As in libevent, timers go by the coarse
 * clock, which is read once in a pass, and a pass runs what is ready before what has timed out.
 */
#pragma once

#include "simulator/kernel/process.h"

/* Call when the descriptor that has this list may have become readable or writable. */
void events_note_change(struct list *events);

void event_loops_signal(struct process *process, int number);

/* Call as the process ends. */
void event_loops_free(struct process *process);
