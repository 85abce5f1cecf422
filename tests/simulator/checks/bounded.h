/*
 * The check that the proxies' shared state, their own traffic, their memory and their descriptors
 * stay within bounds. Traffic is their *own* if it is not about a client's key.
 */
#pragma once

#include "simulator/kernel/process.h"

/* Commands, and the bytes of those and of their replies. */
struct traffic {
    uint64_t messages;
    uint64_t bytes;
    uint64_t own_messages;
    uint64_t own_bytes;
};

/* Starts the thread that looks once a second. Call it when the pool is healthy. */
void bounded_init(void);

void bounded_count(size_t proxy, bool is_own, size_t bytes);

/* The sum for all proxies since the start. */
struct traffic bounded_traffic(void);

/* Call on a thread, when all is well and no client sends anything. It takes some seconds. */
void bounded_check_idleness(void);

/* Call on a thread, as the last outage ends. It waits until all journals should have expired. */
void bounded_check_segments(void);

/* Call when main() has returned. */
void bounded_check_exit(const struct process *process);
