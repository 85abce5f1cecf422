/*
 * Brings a mirror's item of one key into line with the source's, on the worker's thread. An update
 * has one request under way at a time, so its commands cannot change places, and a newer write
 * takes the place of one that still waits. It frees itself when nothing is left to do.
 *
 *     store, delete or touch on the mirror --> after a store: read the source --> the same: done
 *        ^                                                 | another value, or none
 *        `-------------------------------------------------'
 *
 * The read is there because the copies of two workers or proxies can arrive in another order than
 * their writes did. Whichever arrives last is compared with the source afterwards, and is replaced
 * or deleted if it is the older.
 */
#pragma once

#include "mirror/effect.h"
#include "mirror/link.h"

/* `scope` is the one in which the source has the key. Without room, the key becomes a hint. */
void updates_apply(struct link *link, pool_scope scope, struct slice key,
                   const struct effect *effect);

/* Checks the corrections of a second ago once more. If the loop has stopped, it drops them all. */
void updates_recheck(struct link *link);

/* Deletes as many hinted keys as there is room for. */
void updates_follow_hints(struct link *link);
