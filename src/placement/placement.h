/*
 * Maps a key to its preference list: every server of a pool, best first. Pure. A placement never
 * changes once built, so any thread may use it. docs/placement.md is the specification.
 */
#pragma once

#include "base/problem.h"
#include "placement/scheme.h"

#define PLACEMENT_MOST_MEMBERS 4096
#define PLACEMENT_LONGEST_KEY 250
#define PLACEMENT_LONGEST_LABEL 271

/* Weights are whole millionths, so that they mean the same on every CPU. */
#define WEIGHT_ONE UINT64_C(1000000)

struct member {
    const char *name;    /* NULL if it has none */
    const char *address; /* HOST:PORT, [V6]:PORT or unix:PATH */
    const char *host;    /* without brackets; or the path */
    uint16_t port;       /* 0 for a Unix socket */
    uint64_t weight;
};

/* The settings must suit the scheme, as its row in scheme.c says. */
struct placement_plan {
    enum scheme_kind scheme;
    enum hash_kind hash;
    struct hash_secret secret;
    uint32_t vnodes;
    const char *tag; /* an opening and a closing character, or NULL */
    char *const *skipped_prefixes;
    size_t skipped_prefix_count;
    const struct member *members;
    size_t count;
};

/* Borrows the tag and the prefixes, but not the members. NULL if it would be empty or too large. */
struct placement *placement_build(const struct placement_plan *plan, struct problem *problem);

/* Accepts NULL. */
void placement_free(struct placement *placement);

/* The first entry of the list, as an index into the plan's members. */
size_t placement_owner(const struct placement *placement, struct slice key);

/* Writes the first `wanted` entries, or all if there are fewer, and returns their number. */
size_t placement_list(const struct placement *placement, struct slice key, uint16_t *list,
                      size_t wanted);

/* The fraction of all possible keys that a member owns. */
double placement_share(const struct placement *placement, size_t member);

/* The fraction that its weight entitles it to. */
double placement_fair_share(const struct placement *placement, size_t member);

/* For pictures: the owner of one of `count` equal parts of the ring, or else of a sample key. */
size_t placement_owner_of_part(const struct placement *placement, uint32_t part, uint32_t count);
