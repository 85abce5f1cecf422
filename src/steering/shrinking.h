/*
 * Holds a change of ring for `shrink_wait` if its servers could keep less than half of what is
 * cached, so that a bad list can be rolled back before anything moves. The wait begins when all
 * proxies agree on the change. The record has that time, as no proxy may live through the wait.
 * steering/steering.h owns the state, and calls this after each round.
 */
#pragma once

#include "fleet/fleet.h"
#include "steering/capacity.h"

/* Start from zero. */
struct shrinking {
    uint64_t ring;     /* The id of the ring that the rest is about, or 0. */
    uint64_t followed; /* The generation that it was compared with. */
    bool may_fall_short;
    uint64_t asked_at; /* When the servers were last asked for their sizes, or 0. */
    bool is_asking;
    uint64_t estimated_at; /* When their answers were last added up, or 0. */
    struct capacity capacity;
    uint64_t held_since;   /* When this proxy began to hold the change, or 0 if it does not. */
    uint64_t seconds_left; /* It is UINT64_MAX if the wait has no end. */
};

struct hold_text {
    char text[256];
};

static inline bool shrinking_is_holding(const struct shrinking *shrinking)
{
    return shrinking->held_since != 0 && shrinking->seconds_left > 0;
}

/* Sets the fleet's `cleared_ring`. */
void shrinking_follow(struct shrinking *shrinking, struct fleet *fleet);

/* Says for how long the change is held and why. The text is empty if none is. */
struct hold_text shrinking_describe(const struct shrinking *shrinking, const struct fleet *fleet);
