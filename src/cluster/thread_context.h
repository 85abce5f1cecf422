/*
 * What every part of a worker needs: the thread's loop and counters, and the topology that it
 * routes by. The worker owns it, and only its thread uses it. backend/backends.h replaces the
 * topology.
 *
 * It also counts *work*: requests on server connections, and key locks. A worker is *settled* once
 * all the work that it began under earlier topologies has ended.
 */
#pragma once

#include "base/memory.h"
#include "cluster/cluster.h"
#include "net/loop.h"

/* What a client or a copy may still occupy when max_buffer_memory is used up. */
#define MEMORY_ALLOWANCE (16 * KIB)

struct thread_context {
    struct loop loop;
    struct cluster *cluster;
    size_t index; /* Among the workers. */
    struct counters *counters;
    struct topology *topology; /* One reference. */
    const struct proxy_config *settings;
    uint32_t work;         /* What began under this topology and has not ended. */
    uint32_t earlier_work; /* What began under earlier topologies and has not ended. */
    bool may_race_locks;   /* Some worker may still hold a key lock taken under other layouts. */
    struct hot_keys hot_keys;
};

/* Returns a stamp for thread_end_work(), which is never 0. */
static inline uint32_t thread_begin_work(struct thread_context *thread)
{
    thread->work++;
    return (uint32_t)thread->topology->version;
}

static inline void thread_end_work(struct thread_context *thread, uint32_t stamp)
{
    if (stamp == (uint32_t)thread->topology->version)
        thread->work--;
    else if (--thread->earlier_work == 0)
        thread->counters->settled_version = thread->topology->version;
}

/* Whether every worker has ended the work that it routed under other layouts than this thread's. */
static inline bool thread_layouts_are_settled(const struct thread_context *thread)
{
    return cluster_is_settled(thread->cluster, thread->topology->layouts_version);
}

/* Returns what is left of max_buffer_memory. */
static inline size_t thread_spare_memory(const struct thread_context *thread)
{
    size_t used = blocks_in_use(&thread->loop.blocks), limit = thread->settings->max_buffer_memory;
    return used < limit ? limit - used : 0;
}

static inline void thread_publish_hot_keys(struct thread_context *thread)
{
    hot_keys_publish(&thread->hot_keys, &thread->cluster->hot_reports[thread->index],
                     clock_milliseconds());
}
