/*
 * A worker's copies of hot items, and of the fact that a hot key has none. The router owns the
 * cache, and only the worker's thread uses it.
 *
 * Every write through this proxy raises a shared counter, chosen by its key's hash, just before the
 * client hears of it. A copy is good while that counter is what it was when the fetch was sent.
 */
#pragma once

#include "backend/backends.h"
#include "base/table.h"

struct hot_cache {
    struct thread_context *thread;
    struct backends *backends;
    struct list list; /* The same copies as in `table`. */
    struct table table;
};

/* `cache` must be zeroed. */
void hot_cache_init(struct hot_cache *cache, struct backends *backends);

/* Whether the read shows nothing but the value and its flags, and changes nothing. */
bool hot_cache_suits(const struct message *message);

/*
 * Offers the cache a read that suits it; `primary` may be NULL. If this returns true, the cache
 * finishes the message, possibly at once, and possibly as OUTCOME_DECLINED.
 */
bool hot_cache_take(struct hot_cache *cache, const struct holder *primary, struct message *message);

void hot_cache_note_write(struct hot_cache *cache, struct slice key);

/* Drops the copies that are of no more use, which is all of them once the worker is stopping. */
void hot_cache_trim(struct hot_cache *cache);
