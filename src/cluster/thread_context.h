/*
 * What every part of a worker needs: the thread's loop and counters, and the topology that it
 * routes by. The worker owns it, and only its thread uses it. backend/backends.h replaces the
 * topology.
 *
 * It also counts *work*: requests on server connections, and key locks. A worker is *settled* once
 * all the work that it began under earlier topologies has ended. That work is also counted by key,
 * so that a frozen server holds up only its own keys.
 */
#pragma once

#include "base/memory.h"
#include "cluster/cluster.h"
#include "net/loop.h"

/* What a client or a copy may still occupy when max_buffer_memory is used up. */
#define MEMORY_ALLOWANCE (16 * KIB)

struct work {
    uint32_t stamp; /* The version of the topology under which it began, or 0 once it has ended. */
    uint16_t slot; /* One more than its index in `earlier_keys`, or 0 if it does not count there. */
};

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

static inline void thread_begin_work(struct thread_context *thread, struct work *work)
{
    thread->work++;
    *work = (struct work){(uint32_t)thread->topology->version};
}

static inline void thread_end_work(struct thread_context *thread, struct work *work)
{
    if (work->slot != 0)
        thread->counters->earlier_keys[work->slot - 1]--;
    if (work->stamp == (uint32_t)thread->topology->version)
        thread->work--;
    else if (--thread->earlier_work == 0)
        thread->counters->settled_version = thread->topology->version;
    *work = (struct work){0};
}

static inline size_t thread_work_slot(const struct thread_context *thread, pool_scope scope,
                                      struct slice key)
{
    return cluster_work_slot(thread->cluster, topology_pool_of(thread->topology, scope, key), key);
}

/* Call for all the work that may still reach a server, before `adopted_version` is raised. */
static inline void thread_note_earlier_work(struct thread_context *thread, struct work *work,
                                            pool_scope scope, struct slice key)
{
    if (work->stamp == 0 || work->slot != 0)
        return;
    work->slot = (uint16_t)(1 + thread_work_slot(thread, scope, key));
    thread->counters->earlier_keys[work->slot - 1]++;
}

/* Whether every worker has ended the work that it routed under other layouts than this thread's. */
static inline bool thread_layouts_are_settled(const struct thread_context *thread)
{
    return cluster_is_settled(thread->cluster, thread->topology->layouts_version);
}

/* The same for the work on one key. */
static inline bool thread_key_is_settled(const struct thread_context *thread, pool_scope scope,
                                         struct slice key)
{
    return thread_layouts_are_settled(thread) ||
           cluster_slot_is_settled(thread->cluster, thread->topology->layouts_version,
                                   thread_work_slot(thread, scope, key));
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
