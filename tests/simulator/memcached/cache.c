#include "simulator/memcached/cache.h"

#include <stdlib.h>
#include <xxhash.h>

#define FIRST_BUCKET_COUNT 16
#define LONGEST_RELATIVE_EXPTIME (30 * 24 * 60 * 60)
#define CRAWL_SECONDS 60
/* An item that is not read for this long counts as having moved to the cold end of its LRU. */
#define SECONDS_TO_COOL 2
/* An item's header and CAS value, the NUL after its key, and the terminator of its value. */
#define ITEM_OVERHEAD (48 + 8 + 1 + 2)
/* This is how many items memcached examines for a dead one when it may not evict. */
#define SEARCH_DEPTH 5

static struct cache_item *item_at(struct list *node)
{
    return CONTAINER_OF(node, struct cache_item, in_lru);
}

static struct lru *lru_for(struct cache *cache, size_t size)
{
    return &cache->lrus[slabs_class_of(&cache->slabs, size)];
}

void cache_init(struct cache *cache, const struct memcached_options *options,
                const struct memcached_observer *observer, int64_t now)
{
    *cache = (struct cache){.options = *options,
                            .started = now - SECONDS_BEFORE_START,
                            .now = now,
                            .next_crawl = now + CRAWL_SECONDS,
                            .buckets = allocate(FIRST_BUCKET_COUNT, sizeof(struct cache_item *)),
                            .bucket_count = FIRST_BUCKET_COUNT};
    cache->last_cas = cache_has(cache, HAS_CAS_FROM_TWO) ? 1 : 0;
    if (observer != NULL)
        cache->observer = *observer;
    slabs_init(&cache->slabs, options->page_size, options->pages);
    ARRAY_EACH (lru, cache->lrus, cache->slabs.class_count)
        list_init(&lru->items);
}

void cache_each(const struct cache *cache, cache_visitor *visit, void *context)
{
    ARRAY_EACH (lru, cache->lrus, cache->slabs.class_count) {
        LIST_EACH (node, &lru->items)
            visit(context, item_at(node));
    }
}

static void free_item(void *context, struct cache_item *item)
{
    free(item);
}

void cache_free(struct cache *cache)
{
    cache_each(cache, free_item, NULL);
    free(cache->buckets);
}

static uint64_t hash_of(struct slice key)
{
    return XXH3_64bits(key.data, key.length);
}

/* Returns the link that points to the key's item, or the NULL at the end of its bucket. */
static struct cache_item **link_to(const struct cache *cache, struct slice key, uint64_t hash)
{
    struct cache_item **link = &cache->buckets[hash & (cache->bucket_count - 1)];
    while (*link != NULL && ((*link)->hash != hash || !slice_equal(cache_key(*link), key)))
        link = &(*link)->next_in_bucket;
    return link;
}

static void add_to_bucket(void *context, struct cache_item *item)
{
    struct cache *cache = context;
    struct cache_item **bucket = &cache->buckets[item->hash & (cache->bucket_count - 1)];
    item->next_in_bucket = *bucket;
    *bucket = item;
}

static void link_item(struct cache *cache, struct cache_item *item)
{
    if (cache->counts.curr_items == cache->bucket_count) {
        free(cache->buckets);
        cache->bucket_count *= 4;
        cache->buckets = allocate(cache->bucket_count, sizeof(struct cache_item *));
        cache_each(cache, add_to_bucket, cache);
    }
    add_to_bucket(cache, item);
    struct lru *lru = lru_for(cache, item->size);
    list_append(&lru->items, &item->in_lru);
    lru->count++;
    cache->counts.curr_items++;
    cache->counts.total_items++;
    cache->counts.bytes += item->size;
}

static void unlink_item(struct cache *cache, struct cache_item *item)
{
    *link_to(cache, cache_key(item), item->hash) = item->next_in_bucket;
    list_remove(&item->in_lru);
    lru_for(cache, item->size)->count--;
    slabs_give_back(&cache->slabs, item->size);
    cache->counts.curr_items--;
    cache->counts.bytes -= item->size;
}

static void discard(struct cache *cache, struct cache_item *item)
{
    unlink_item(cache, item);
    free(item);
}

void cache_report_removal(struct cache *cache, const struct cache_item *item, enum removal removal)
{
    if (cache->observer.removed != NULL)
        cache->observer.removed(cache->observer.context, cache_key(item), removal);
}

void cache_remove(struct cache *cache, struct cache_item *item, enum removal removal)
{
    unlink_item(cache, item);
    cache_report_removal(cache, item, removal);
    free(item);
}

void cache_evict(struct cache *cache, struct cache_item *item)
{
    cache->counts.evictions++;
    cache->counts.evicted_unfetched += !item->is_fetched;
    lru_for(cache, item->size)->evicted++;
    cache_remove(cache, item, REMOVAL_EVICTED);
}

static void reclaim(struct cache *cache, struct cache_item *item, uint64_t *count)
{
    ++*count;
    cache->counts.expired_unfetched += !item->is_fetched;
    discard(cache, item);
}

struct cache_item *cache_peek(const struct cache *cache, struct slice key)
{
    struct cache_item *item = *link_to(cache, key, hash_of(key));
    return item != NULL && cache_is_live(cache, item) ? item : NULL;
}

struct cache_item *cache_find(struct cache *cache, struct slice key)
{
    struct cache_item *item = *link_to(cache, key, hash_of(key));
    if (item == NULL || cache_is_live(cache, item))
        return item;
    ++*(item->is_flushed ? &cache->counts.get_flushed : &cache->counts.get_expired);
    discard(cache, item);
    return NULL;
}

/* In memcached's segmented LRU, it takes a second read to save an item from eviction. */
void cache_note_read(struct cache *cache, struct cache_item *item)
{
    if (item->is_fetched && cache->now - item->last_used >= SECONDS_TO_COOL)
        item->promoted = cache->now;
    if (item->is_fetched) {
        list_remove(&item->in_lru);
        list_append(&lru_for(cache, item->size)->items, &item->in_lru);
    }
    item->is_fetched = true;
    item->last_used = cache->now;
}

int64_t cache_expiry(const struct cache *cache, int32_t exptime)
{
    if (exptime == 0)
        return 0;
    if (exptime > 0 && exptime <= LONGEST_RELATIVE_EXPTIME)
        return cache->now + exptime;
    return MAX(exptime, cache->started + 1);
}

size_t cache_item_size(const struct cache *cache, size_t key_length, size_t value_length,
                       uint64_t flags)
{
    size_t flags_size = cache->options.has_wide_flags ? sizeof(uint64_t) : sizeof(uint32_t);
    return ITEM_OVERHEAD + key_length + value_length + (flags != 0 ? flags_size : 0);
}

static bool free_one(struct cache *cache, struct lru *lru, const struct cache_item *kept)
{
    size_t depth = 0;
    LIST_EACH (node, &lru->items) {
        struct cache_item *item = item_at(node);
        if (item == kept)
            continue;
        if (!cache_is_live(cache, item)) {
            reclaim(cache, item, &cache->counts.reclaimed);
            return true;
        }
        if (!cache->options.refuses_eviction) {
            cache_evict(cache, item);
            return true;
        }
        if (++depth == SEARCH_DEPTH)
            break;
    }
    return false;
}

bool cache_reserve(struct cache *cache, size_t size, const struct cache_item *kept)
{
    if (size > cache->options.page_size)
        return false;
    while (!slabs_take(&cache->slabs, size)) {
        struct lru *lru = lru_for(cache, size);
        cache->counts.direct_reclaims++;
        if (!free_one(cache, lru, kept)) {
            lru->out_of_memory++;
            return false;
        }
    }
    return true;
}

static void flush_item(void *context, struct cache_item *item)
{
    struct cache *cache = context;
    bool was_live = cache_is_live(cache, item);
    item->is_flushed = true;
    if (was_live)
        cache_report_removal(cache, item, REMOVAL_FLUSHED);
}

struct cache_item *cache_put(struct cache *cache, const struct cache_draft *draft)
{
    size_t length = draft->head.length + draft->tail.length;
    struct cache_item *item = allocate(1, sizeof *item + draft->key.length + length);
    item->hash = hash_of(draft->key);
    item->cas = draft->cas;
    item->flags = draft->flags;
    item->expires = draft->expires;
    item->last_used = cache->now;
    item->size = cache_item_size(cache, draft->key.length, length, draft->flags);
    item->value_length = length;
    item->key_length = draft->key.length;
    char *out = slice_put(item->text, draft->key);
    if (draft->head.length > 0)
        out = slice_put(out, draft->head);
    if (draft->tail.length > 0)
        slice_put(out, draft->tail);

    struct cache_item *old = *link_to(cache, draft->key, item->hash);
    if (old != NULL)
        discard(cache, old);
    link_item(cache, item);
    /* A delayed flush also takes whatever is written during the second in which it strikes. */
    if (cache->flush_time == cache->now)
        flush_item(cache, item);
    return item;
}

static void flush_item_inexactly(void *context, struct cache_item *item)
{
    struct cache *cache = context;
    const struct memcached_observer *observer = &cache->observer;
    bool may_survive = item->is_fetched && item->last_used == cache->now &&
                       cache_is_live(cache, item) && observer->survives_flush != NULL;
    if (!may_survive || !observer->survives_flush(observer->context, cache_key(item)))
        flush_item(cache, item);
}

bool cache_flush(struct cache *cache, int32_t delay)
{
    /* There is one deadline, so this one replaces any other. It is always a second early. */
    cache->flush_time = (delay > 0 ? cache_expiry(cache, delay) : cache->now) - 1;
    if (cache->flush_time > cache->now)
        return false;
    bool is_inexact = cache_has(cache, HAS_INEXACT_FLUSH);
    if (!is_inexact)
        cache_next_cas(cache);
    /* memcached takes a date before its own start to mean that no flush is due. */
    if (cache->flush_time == cache->started)
        return false;
    bool can_miss = is_inexact && cache->flush_time < cache->now;
    cache_each(cache, can_miss ? flush_item_inexactly : flush_item, cache);
    return true;
}

/* An item is left for the second in which it expires, since a real dump can still show it then. */
static bool is_long_dead(const struct cache *cache, const struct cache_item *item)
{
    return item->is_flushed || (item->expires != 0 && item->expires < cache->now);
}

static void crawl_item(void *context, struct cache_item *item)
{
    struct cache *cache = context;
    if (is_long_dead(cache, item))
        reclaim(cache, item, &cache->counts.crawler_reclaimed);
}

/* This stands for memcached's threads: one clears the ends of the lists, and one crawls them. */
static void reclaim_in_background(struct cache *cache)
{
    ARRAY_EACH (lru, cache->lrus, cache->slabs.class_count) {
        LIST_EACH (node, &lru->items) {
            if (!is_long_dead(cache, item_at(node)))
                break;
            reclaim(cache, item_at(node), &cache->counts.reclaimed);
        }
    }
    if (cache->now >= cache->next_crawl) {
        cache->next_crawl = cache->now + CRAWL_SECONDS;
        cache_each(cache, crawl_item, cache);
    }
}

void cache_set_time(struct cache *cache, int64_t now)
{
    if (now <= cache->now)
        return;
    if (cache->flush_time > cache->now && cache->flush_time <= now) {
        cache->now = cache->flush_time;
        cache_each(cache, flush_item, cache);
    }
    cache->now = now;
    reclaim_in_background(cache);
}
