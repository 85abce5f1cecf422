/*
 * What a change from one configuration to another means for each server's keys. The migration and
 * the mover's thread call it. It does no I/O, and keeps nothing.
 */
#pragma once

#include "cluster/topology.h"

/* Returns a hash of what decides where the keys of `topology` were and are. */
uint64_t ring_change_fingerprint(const struct topology *topology);

/* Sets the flag of each of the topology's servers that a former layout may have left keys on. */
void ring_change_find_sources(const struct topology *topology, bool *is_source);

/* Sets the flag of each that is in a new ring, and so may have old items of keys that it gains. */
void ring_change_find_gainers(const struct topology *topology, bool *gains);

/* Whether a former layout has the pool with another ring. A hand-back does not count. */
bool ring_change_affects(const struct topology *topology, const struct pool_config *pool);

/* It is false only if `after` surely puts no key on the server that `before` puts elsewhere. */
bool ring_change_may_give_keys(const struct config *before, const struct config *after,
                               const struct address *server);

/* Whether the server may hold keys under a former layout that the current one puts elsewhere. */
bool ring_change_may_take_keys(const struct topology *topology, const struct server *server);
