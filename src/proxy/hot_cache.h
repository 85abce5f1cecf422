/*
 * A worker's copies of hot items, and of the fact that a hot key has none.
 *
 * Every write through this proxy raises a shared counter, chosen by its key's hash, just before the
 * client hears of it. A copy is good while that counter is what it was when the fetch was sent.
 */
#pragma once

#include "proxy/holders.h"
#include "proxy/rider.h"
#include "proxy/worker.h"

/* Whether the read shows nothing but the value and its flags, and changes nothing. */
bool hot_cache_suits(const struct message *message);

/* Whether it can get the item from `primary`, which may be NULL, and word the reply as that would.
 */
bool hot_cache_can_stand_for(const struct holder *primary, const struct message *message);

/* If true, the cache sees to the rider's read, possibly before this returns. */
bool hot_cache_take(struct worker *worker, struct rider *rider);

void hot_cache_note_write(struct worker *worker, struct slice key);

/* Drops the copies that are of no more use; all of them once the worker is stopping. */
void hot_cache_keep_house(struct worker *worker);
