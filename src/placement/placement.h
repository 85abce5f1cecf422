/*
 * Maps a key to its preference list: every server of a pool, best first. Pure. A placement never
 * changes once built, so any thread may use it. docs/placement.md is the specification.
 */
#pragma once

#include "base/problem.h"
#include "placement/hash.h"

#define PLACEMENT_MOST_MEMBERS 4096

/* Weights are whole millionths, so that they mean the same on every CPU. */
#define WEIGHT_ONE UINT64_C(1000000)

enum scheme_kind {
    SCHEME_KETAMA,
    SCHEME_COUNT,
};

struct member {
    const char *label; /* the server's name, or else its address */
    uint64_t weight;
};

struct placement_plan {
    enum scheme_kind scheme;
    enum hash_kind hash;
    uint32_t vnodes;
    const struct member *members;
    size_t count;
};

const char *scheme_name(enum scheme_kind scheme);

/* Refuses a plan that makes no sense or is too large. Cheap. */
bool placement_check(const struct placement_plan *plan, struct problem *problem);

/* `plan` must have passed the check, and is not needed afterwards. */
struct placement *placement_build(const struct placement_plan *plan);
void placement_free(struct placement *placement);

/* The first entry of the list, as an index into the plan's members. */
size_t placement_owner(const struct placement *placement, struct slice key);

/* Writes the first `wanted` entries, or all if there are fewer, and returns their number. */
size_t placement_list(const struct placement *placement, struct slice key, uint16_t *list,
                      size_t wanted);
