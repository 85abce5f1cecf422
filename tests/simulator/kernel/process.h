/*
 * One run of the program: its threads, memory, descriptors, clocks and configuration file. Its
 * creator owns the structure, which stays valid after the process has ended.
 */
#pragma once

#include "simulator/kernel/bytes.h"
#include "simulator/kernel/chance.h"
#include "simulator/kernel/memory.h"
#include "simulator/kernel/thread.h"

#define CONFIG_PATH "/etc/mcring/mcring.ini"

enum process_state {
    PROCESS_RUNNING,
    PROCESS_EXITING, /* main() has returned. */
    PROCESS_ENDED,
};

/* The creator sets the first group of fields and zeroes the rest. */
struct process {
    const char *name;
    size_t host;
    const struct bytes *config; /* What it finds at CONFIG_PATH. */
    struct chance chance;
    int64_t drift;            /* How much faster its clocks run, in millionths. */
    int64_t wall_clock_error; /* In nanoseconds. */
    uint64_t tick;            /* That of the coarse clock. */
    uint64_t longest_stall;   /* A thread may lose its CPU for this long at a system call. */
    void (*exited)(struct process *process, int status); /* It is not called after a kill. */

    enum process_state state;
    unsigned pauses;
    unsigned thread_pauses;
    unsigned suspensions;
    uint64_t suspended_at;
    uint64_t time_suspended;
    uint64_t uptime; /* That of its host as the run began. */
    struct list threads;
    struct list bases;
    struct memory_account memory;
    struct descriptor **descriptors;
    size_t descriptor_slots;
    size_t descriptor_count;
    uint64_t pending_signals;
    struct site_limit *log_limits;
    size_t log_limit_count;
};

void process_start(struct process *process);

/* Returns NULL outside the threads of a process. */
struct process *process_current(void);

/* Ends it at once, from outside. Its sockets are closed. */
void process_kill(struct process *process);

enum pause {
    PAUSE_WHOLE,
    PAUSE_WITH_CLOCK, /* In a suspend, the monotonic clock stands still too. */
    PAUSE_THREAD,     /* One of the threads that run for as long as the process does. */
};

/* These nest. `thread` counts in the order in which they were started. */
void process_pause(struct process *process, enum pause pause, size_t thread);
void process_resume(struct process *process, enum pause pause, size_t thread);
bool process_is_paused(const struct process *process);

/* The time on its monotonic clock, and that as of its last tick. */
uint64_t process_clock(const struct process *process);
uint64_t process_coarse_clock(const struct process *process);

/* As thread_wait(), by the monotonic clock of the caller's process. */
void process_wait(uint64_t until);

/* Now and then lets other threads run first. System calls that others can notice call it. */
void process_maybe_stall(void);
