/*
 * Threads on simulated time: those of a process, and the simulator's own, which play clients and
 * faults. One runs at a time, until it waits. A thread frees itself when its function returns.
 */
#pragma once

#include "base/list.h"
#include "simulator/kernel/time.h"

struct process;

struct thread {
    struct list node; /* Its place among its process's threads, or in a list of its creator's. */
    struct process *process; /* It is NULL for the simulator's own. */
    struct fibre *fibre;
    struct alarm alarm;
    unsigned pauses; /* While it or its process has any, it does not run. */
    bool is_held;    /* It was due to run meanwhile. */
    unsigned mutexes_held;
};

/* The thread starts once the caller waits. */
struct thread *thread_start(struct process *process, void (*run)(void *context), void *context);

/* Returns NULL in an alarm's function. */
struct thread *thread_current(void);

/* Waits until that time, or until it is woken. The caller checks which, and may have to repeat. */
void thread_wait(uint64_t until);
void thread_sleep(uint64_t span);

/* Ends its wait, after a scheduler's delay. Accepts NULL. */
void thread_wake(struct thread *thread);

/* Removes a thread other than the caller, wherever it waits. */
void thread_destroy(struct thread *thread);

/* Call before the first thread starts. */
void threads_init(void);
