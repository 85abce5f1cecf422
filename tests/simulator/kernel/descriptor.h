/* A process's descriptors: sockets, event counters and timers. The process owns them. */
#pragma once

#include "simulator/kernel/network.h"
#include "simulator/kernel/process.h"

struct descriptor {
    struct list events; /* Those of event_loop.h that wait for it. */
    uint64_t count;     /* That of an eventfd, the expiries of a timer, or the connections below. */
    struct alarm timer;

    struct socket *socket;
    bool keeps_alive;
    bool aborts; /* Closing it sends a reset. */

    struct listening listening;
    bool is_listening;
    struct socket **unaccepted;
};

/* Returns the number of a new descriptor of the caller's process. */
int descriptor_open(void);

/* It is a fault of the program if the number is not open, and ends the run. */
struct descriptor *descriptor_get(int number);

bool descriptor_is_readable(const struct descriptor *descriptor);
bool descriptor_is_writable(const struct descriptor *descriptor);

void descriptors_close_all(struct process *process);
