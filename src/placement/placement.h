/*
 * A placement maps a key to its preference list: every server of a pool, best first. Each pool of a
 * configuration owns one. It does no I/O and never changes once built, so routing/, admin/ and cli/
 * may use it on any thread. docs/internals.md is the specification.
 */
#pragma once

#include "base/problem.h"
#include "placement/scheme.h"

extern const struct scheme schemes[SCHEME_COUNT];

/* Borrows the texts of the plan, but not the members. Fails if a ring is empty or too large. */
struct placement *placement_build(const struct placement_plan *plan, struct problem *problem);

/* Accepts NULL. */
void placement_free(struct placement *placement);

/* Returns the first entry of the key's list, as an index into the plan's members. */
size_t placement_owner(const struct placement *placement, struct slice key);

/* Writes the first `wanted` entries, or all if there are fewer, and returns their number. */
size_t placement_list(const struct placement *placement, struct slice key, uint16_t *list,
                      size_t wanted);

/* Whether the members are in more than one zone. */
bool placement_has_zones(const struct placement *placement);

/* Returns each member's fraction of the copies of that many made-up keys. The caller frees it. */
double *placement_sample_copies(const struct placement *placement, size_t samples);

/* Returns the fraction of all possible keys that a member owns. */
double placement_share(const struct placement *placement, size_t member);

/* Returns the fraction of keys that a member's weight entitles it to. */
double placement_fair_share(const struct placement *placement, size_t member);

/* For pictures, returns the owner of one of `count` equal parts of the ring, or of a sample key. */
size_t placement_owner_of_part(const struct placement *placement, uint32_t part, uint32_t count);
