/*
 * The items of one simulated server, with its clock, its CAS counter and its LRU lists. It tells
 * the observer of every removal, and knows nothing of the protocol.
 *
 * As in memcached, an item that has expired or been flushed is *dead*: it keeps its memory and is
 * counted until something reclaims it. A pointer to an item lasts until the next call that can
 * remove one, and only cache_reserve() can remove a live item that it was not given.
 */
#pragma once

#include "base/list.h"
#include "simulator/memcached/behaviour.h"
#include "simulator/memcached/memcached.h"
#include "simulator/memcached/slabs.h"

/* memcached dates its own start this far back, and its uptime begins at UPTIME_AT_START. */
#define SECONDS_BEFORE_START 62
#define UPTIME_AT_START 2

struct cache_item {
    struct cache_item *next_in_bucket;
    struct list in_lru;
    uint64_t hash;
    uint64_t cas;
    uint64_t flags;
    int64_t expires; /* This is a Unix time, or 0 for never. */
    int64_t last_used;
    int64_t promoted; /* The second in which a read has last queued it for the LRU thread. */
    size_t size;      /* This is what memcached would need for it. */
    size_t value_length;
    size_t key_length;
    bool is_fetched;
    bool is_flushed;
    bool is_stale;
    bool is_won; /* A client has been told to refresh it. */
    bool is_base64;
    bool is_on_disk;
    char text[]; /* The key is followed by the value. */
};

struct lru {
    struct list items; /* The first is the next to be evicted. */
    uint64_t count, evicted, out_of_memory;
};

struct cache_counts {
    uint64_t curr_items, total_items, bytes;
    uint64_t evictions, reclaimed, crawler_reclaimed, direct_reclaims;
    uint64_t expired_unfetched, evicted_unfetched, get_expired, get_flushed;
    uint64_t get_hits, get_misses, cmd_set, cmd_flush;
};

struct cache {
    struct memcached_options options;
    struct memcached_observer observer;
    int64_t started;
    int64_t now;
    int64_t flush_time; /* The second in which a delayed flush strikes, or 0. */
    int64_t next_crawl;
    uint64_t last_cas;
    struct cache_item **buckets;
    size_t bucket_count;
    struct cache_counts counts;
    struct slabs slabs;
    struct lru lrus[MOST_SIZE_CLASSES];
};

static inline bool cache_has(const struct cache *cache, enum behaviour behaviour)
{
    return release_has(cache->options.release, behaviour);
}

static inline struct slice cache_key(const struct cache_item *item)
{
    return (struct slice){item->text, item->key_length};
}

static inline struct slice cache_value(const struct cache_item *item)
{
    return (struct slice){item->text + item->key_length, item->value_length};
}

static inline bool cache_is_live(const struct cache *cache, const struct cache_item *item)
{
    return !item->is_flushed && (item->expires == 0 || item->expires > cache->now);
}

static inline uint64_t cache_next_cas(struct cache *cache)
{
    return ++cache->last_cas;
}

void cache_init(struct cache *cache, const struct memcached_options *options,
                const struct memcached_observer *observer, int64_t now);
void cache_free(struct cache *cache);
void cache_set_time(struct cache *cache, int64_t now);

/* Turns the protocol's exptime into the `expires` of an item. */
int64_t cache_expiry(const struct cache *cache, int32_t exptime);

/* Both return the key's live item, or NULL. cache_find() also reclaims a dead one. */
struct cache_item *cache_peek(const struct cache *cache, struct slice key);
struct cache_item *cache_find(struct cache *cache, struct slice key);

/* Visits every item, dead or live, by size class and then in LRU order. It may remove that item. */
typedef void cache_visitor(void *context, struct cache_item *item);
void cache_each(const struct cache *cache, cache_visitor *visit, void *context);

void cache_note_read(struct cache *cache, struct cache_item *item);

size_t cache_item_size(const struct cache *cache, size_t key_length, size_t value_length,
                       uint64_t flags);

/*
 * Finds room for an item of `size`, evicting others if need be, but never `kept`. The room is then
 * either filled by cache_put() or given back with slabs_give_back().
 */
bool cache_reserve(struct cache *cache, size_t size, const struct cache_item *kept);

/* The value is given in two parts, which may point into the item that is replaced. */
struct cache_draft {
    struct slice key, head, tail;
    uint64_t flags;
    int64_t expires;
    uint64_t cas;
};

/* Stores an item in reserved room, in place of any that the key has. It may be dead at once. */
struct cache_item *cache_put(struct cache *cache, const struct cache_draft *draft);

void cache_remove(struct cache *cache, struct cache_item *item, enum removal removal);

/* Tells the observer, for an item that has gone in another way. */
void cache_report_removal(struct cache *cache, const struct cache_item *item, enum removal removal);
void cache_evict(struct cache *cache, struct cache_item *item);

/* Returns whether the flush has happened, rather than been put off. */
bool cache_flush(struct cache *cache, int32_t delay);
