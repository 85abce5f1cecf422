/*
 * A full server evicts what it does not see used, so every replica must see a key's reads. Plain
 * reads take the replicas in turn. Where they cannot, a hit is followed by a small read of the
 * others in the background, which also has a copy restored if it is gone. Each worker's router owns
 * one of these.
 */
#pragma once

#include "replication/replicator.h"

/* Start from zero. The owner frees `keys`. */
struct warming {
    struct warmed_key *keys; /* What is remembered of those that were read lately, or NULL. */
    uint32_t hits;
    uint32_t far_debt; /* The hits that must stay in this zone before the next read leaves it. */
};

/* Which of a key's replicas its reads go to. */
enum read_reach {
    REACH_PRIMARY,
    REACH_OWN_ZONE,
    REACH_ALL,
};

/* Returns the replica whose turn it is, or NULL for the primary. It may lower `*reach`. */
const struct holder *warming_choose(struct warming *warming, struct thread_context *thread,
                                    const struct holders *holders, const struct message *message,
                                    enum read_reach *reach);

/* Call when `source` has had the key. It may send messages, so `holders` must be current. */
void warming_note_hit(struct warming *warming, struct replicator *replicator,
                      const struct holders *holders, struct slice key, const struct holder *source,
                      enum read_reach reach);

/* Call instead when a replica lacked the key and `source` had it. */
void warming_note_gap(struct warming *warming, struct replicator *replicator, pool_scope scope,
                      struct slice key, const struct holder *source);

/* Call early for a read of the key with that cluster_hash(). Its entry is seldom in the CPU's
 * cache. */
void warming_expect(const struct warming *warming, uint64_t hash);
