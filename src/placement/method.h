/* Between placement.c and the methods that implement it. Methods number servers by seat. */
#pragma once

#include "placement/placement.h"
#include "placement/ring.h"

/* A member, at its place in the scheme's order. */
struct seat {
    char *label;
    uint64_t seed; /* XXH3 of the label */
    uint64_t weight;
    uint64_t slots_end; /* the sum of whole weights up to and including this one */
    double share;
    uint16_t member;
};

struct placement {
    struct placement_plan plan; /* without its members */
    const struct scheme *scheme;
    const struct hash_function *hash;
    struct seat *seats;
    uint16_t *seat_of_member;
    size_t count;
    uint64_t total_weight;
    struct ring ring;
    uint16_t *table;
};

/* A list of distinct seats in the making. */
struct shortlist {
    uint16_t *seats;
    size_t count;
    size_t wanted;
    uint64_t listed[PLACEMENT_MOST_MEMBERS / 64];
};

/* Returns whether more are wanted. */
static inline bool shortlist_offer(struct shortlist *list, size_t seat)
{
    uint64_t bit = UINT64_C(1) << seat % 64;
    if (!(list->listed[seat / 64] & bit))
        list->seats[list->count++] = (uint16_t)seat;
    list->listed[seat / 64] |= bit;
    return list->count < list->wanted;
}

/* `key` is the part of the key that counts. */
struct method {
    /* Optional. Shares start out fair; it corrects them if they are not. */
    bool (*build)(struct placement *placement, struct problem *problem);
    size_t (*first)(const struct placement *placement, struct slice key);
    /* Seats that it leaves out follow in order. */
    void (*list)(const struct placement *placement, struct slice key, struct shortlist *list);
};

extern const struct method ring_method, rendezvous_method, pymemcache_method, jump_method,
    maglev_method, modulo_method;

static inline uint64_t placement_hash(const struct placement *placement, struct slice key)
{
    uint64_t hash = placement->hash->compute(key, &placement->plan.secret);
    return placement->hash->bits < 64 && placement->scheme->widens_hash ? hash_mix(hash) : hash;
}

/* Fills the table of maglev_method, and sets the shares. */
#define MAGLEV_SLOTS 655373
bool maglev_build(struct placement *placement, struct problem *problem);
