/*
 * The check that conditional commands take effect at most once, and that locks and counters hold.
 *
 * - No append reaches a server twice. The exceptions are those of the manual: a primary that turns
 *   out to lack the item, and the replicas of a pool in which some server shows no lifetimes.
 * - A counter never gets ahead of the increments that were sent, whatever happens.
 * - A lock has one holder, and a counter gives each number once and in order, unless the item was
 *   evicted, or one of that key's servers has had an outage. Even that is no excuse:
 *     - without failover, unless the server has lost its items;
 *     - with replicas, if a single server has failed and nothing else has gone wrong, unless the
 *       counter had lost a copy that could not be restored, or the server was back within a second,
 *       which excuses the next second and a half among several proxies;
 *     - in a fleet, if only one proxy is cut off, but for the first moments of a cut with resets,
 *       and for a counter that its first replica had already lost.
 * - A counter may expire `failover_ttl` after it was on a stand-in. A lock or a counter may be lost
 *   when a full server refuses a replicated write its key lock.
 * - Whoever takes a lock and reads its session in one packet sees what the last holder has written.
 */
#pragma once

#include "simulator/memcached/memcached.h"
#include "simulator/world/keys.h"

void once_note_command(struct key *key, size_t server, const struct memcached_command *command);
void once_note_refused_lock(size_t server);
void once_note_request(struct operation *operation);

/* Call for every reply. */
void once_check(const struct operation *operation, struct slice value);
