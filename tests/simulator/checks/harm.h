/*
 * The check that the proxies do no harm.
 *
 * - They invalidate a constant only if hints that could have named it were lost.
 * - A constant hits if a healthy replica has it. So does any key whose servers have always been
 *   healthy, also in a ring change.
 * - A request neither fails nor waits if its key's servers are healthy and its proxy is well.
 */
#pragma once

#include "simulator/memcached/memcached.h"
#include "simulator/world/keys.h"

/* Starts the thread that notes which keys lost hints could have named. */
void harm_init(void);

/* Call when a proxy has removed the key's item from a server. */
void harm_check_invalidation(struct key *key, size_t server, size_t proxy, enum removal removal);

/* Call when a server may be flushed, as when its name has come to lead elsewhere. */
void harm_doubt_all_keys(size_t server);

/* Call when a server has evicted or refused its quarantine's description, so all keys are in it. */
void harm_note_lost_description(size_t server);

/* A scenario calls this if it loses no hint, although its faults could. Nothing is in doubt then.
 */
void harm_note_hints_are_safe(void);

/* Call for every reply. The operations of a pipeline must have consecutive ids. */
void harm_check_reply(const struct operation *operation);
