/*
 * A method is one algorithm for choosing servers. placement.c owns the struct placement and runs
 * the methods in points.c, rendezvous.c and slots.c; no other folder includes this header. Only
 * `build` writes to a placement, so the other functions may run on any thread.
 */
#pragma once

#include "base/problem.h"
#include "placement/ring.h"
#include "placement/scheme.h"

/* A node is a member at its place in the scheme's order. Methods number servers by node. */
struct node {
    char *label;
    uint64_t seed; /* This is the XXH3 hash of the label. */
    uint64_t weight;
    uint64_t slots_end; /* This sums the whole weights up to and including this node's. */
    double share;
    uint16_t position; /* That of its member in the plan. */
    uint16_t server;
};

struct placement {
    struct placement_plan plan; /* The plan's `members` is NULL here. */
    const struct scheme *scheme;
    const struct hash_function *hash;
    bool hashes_whole_key; /* No setting cuts a key or adds to it. */
    struct node *nodes;
    size_t count;
    size_t server_count; /* It is lower than `count` if some address has several names. */
    double *shares;      /* This and the next have one for each server. */
    uint64_t *weights;
    uint64_t total_weight;
    uint16_t *zone_of_server;
    uint16_t *zone_sizes;
    size_t zone_count;
    struct ring ring;
    uint16_t *table;
};

/* This is a preference list of distinct nodes while it is being built. */
struct preferences {
    uint16_t *nodes;
    size_t count;
    size_t wanted;
    uint64_t listed[PLACEMENT_MOST_MEMBERS / 64];
};

/* Appends `node` unless it is listed already. Returns whether more nodes are wanted. */
static inline bool preferences_offer(struct preferences *list, size_t node)
{
    uint64_t bit = UINT64_C(1) << node % 64;
    if (!(list->listed[node / 64] & bit))
        list->nodes[list->count++] = (uint16_t)node;
    list->listed[node / 64] |= bit;
    return list->count < list->wanted;
}

/* `key` is the text that is hashed: the part of the key that the settings pick, and any salt. */
struct method {
    /* This may be NULL. Shares start out fair, and `build` corrects them if they are not. */
    bool (*build)(struct placement *placement, struct problem *problem);
    size_t (*first)(const struct placement *placement, struct slice key);
    /* The caller appends, in order, any nodes that `list` leaves out. */
    void (*list)(const struct placement *placement, struct slice key, struct preferences *list);
};

extern const struct method ring_method, rendezvous_method, pymemcache_method, jump_method,
    maglev_method, modulo_method, mcrouter_method, mcrouter_crc32_method;

static inline uint64_t method_hash(const struct placement *placement, struct slice key)
{
    uint64_t hash = placement->hash->compute(key, &placement->plan.secret);
    return placement->hash->bits < 64 && placement->scheme->widens_hash ? hash_mix(hash) : hash;
}
