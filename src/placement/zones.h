/*
 * Reorders a preference list so that its first entries, the replicas, are in different zones.
 * placement.c calls it. Only zones_build() writes to a placement.
 */
#pragma once

#include "placement/method.h"

/* Numbers the members' zones. Members without one count as one more zone. */
void zones_build(struct placement *placement, const struct member *members);

/*
 * `list` has the first `length` members of a list. Each replica in turn is moved forward: it is the
 * first member left of a zone that has the fewest so far. Returns false if the list is too short.
 */
bool zones_choose_replicas(const struct placement *placement, uint16_t *list, size_t length);
