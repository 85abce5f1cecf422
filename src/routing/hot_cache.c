#include "routing/hot_cache.h"

#include "backend/own_commands.h"

/* A delayed flush_all fires up to two seconds early, and hides writes for one after. */
#define FLUSH_MARGIN_SECONDS 3

enum copy_state {
    COPY_FETCHING,
    COPY_HIT,
    COPY_MISS,
    COPY_UNCACHEABLE, /* This is remembered, so that the item is not fetched again for a while. */
};

struct copy {
    struct table_entry entry;
    struct list node; /* It is linked while the copy is in the table. */
    struct hot_cache *cache;
    pool_scope scope;
    enum copy_state state;
    bool asks_primary;
    uint32_t primary;    /* That server's id. A stand-in's miss must not outlast the outage. */
    uint64_t version;    /* The sum of the counters of everything that could outdate it. */
    uint64_t fetched_at; /* In milliseconds. */
    uint64_t expires_at;
    size_t next_holder;
    struct message_queue readers; /* The reads that wait for the fetch. */
    struct reply reply;           /* The reply to a `get`, whose bytes are a block. */
    size_t block_size;
    struct item item; /* It points into `reply`. */
    char key[KEY_MAX_LENGTH];
};

void hot_cache_init(struct hot_cache *cache, struct backends *backends)
{
    cache->thread = backends->thread;
    cache->backends = backends;
    list_init(&cache->list);
}

bool hot_cache_suits(const struct message *message)
{
    return message->verb == VERB_GET || (message->traits & TRAIT_PLAIN_META);
}

/* Whether the cache can get the item from `primary`, and word the reply as that would. */
static bool can_answer_for(const struct holder *primary, const struct message *message)
{
    return primary != NULL && !primary->needs_vetting &&
           server_has(primary->server,
                      message->verb == VERB_GET ? FEATURE_META : FEATURE_MISS_ECHO);
}

static _Atomic uint32_t *write_counter(struct thread_context *thread, uint64_t hash)
{
    return &thread->cluster->write_counters[hash % WRITE_COUNTERS];
}

void hot_cache_note_write(struct hot_cache *cache, struct slice key)
{
    ++*write_counter(cache->thread, cluster_hash(cache->thread->cluster, key));
}

/* None of the terms ever falls, so the sum changes whenever one of them does. */
static uint64_t version_of(struct thread_context *thread, uint64_t hash)
{
    return thread->topology->version + thread->cluster->flushes_ended +
           *write_counter(thread, hash);
}

static void count_bytes(struct thread_context *thread, size_t bytes)
{
    counter_add(&thread->counters->hot_cache_bytes, bytes);
}

/* A copy that is being fetched lives on, outside the table, for the reads that wait for it. */
static void drop(struct copy *copy)
{
    struct thread_context *thread = copy->cache->thread;
    if (list_is_linked(&copy->node))
        table_remove(&copy->cache->table, &copy->entry);
    list_remove(&copy->node);
    if (copy->state == COPY_FETCHING)
        return;
    count_bytes(thread, -(sizeof *copy + copy->block_size));
    if (copy->block_size > 0)
        blocks_give(&thread->loop.blocks, (char *)copy->reply.line.data, copy->block_size);
    blocks_give(&thread->loop.blocks, copy, sizeof *copy);
}

static void serve(struct copy *copy, struct message *message)
{
    struct blocks *blocks = &copy->cache->thread->loop.blocks;
    /* A fetch can be slow enough for a read to join it after the item has expired. */
    if (copy->state == COPY_UNCACHEABLE || message->joined_at > copy->expires_at) {
        message_finish(blocks, message, OUTCOME_DECLINED, NULL);
    } else if (message->verb == VERB_GET) {
        message_finish(blocks, message, OUTCOME_ANSWERED,
                       copy->state == COPY_HIT ? &copy->reply : NULL);
    } else {
        struct command command = message_command(message);
        size_t size = ITEM_LINE_LIMIT + copy->item.value.length;
        char *bytes = blocks_take(blocks, size);
        struct reply reply =
            item_put_meta_reply(bytes, &command, copy->state == COPY_HIT ? &copy->item : NULL);
        message_finish(blocks, message, OUTCOME_ANSWERED, &reply);
        blocks_give(blocks, bytes, size);
    }
}

/* Fetching */

static bool is_over_budget(const struct thread_context *thread)
{
    const struct proxy_config *settings = thread->settings;
    uint64_t quarter = settings->max_buffer_memory / 4;
    uint64_t budget = MIN(settings->hot_cache_size, quarter);
    return thread->counters->hot_cache_bytes > budget / thread->cluster->worker_count;
}

static void conclude(struct copy *copy, enum copy_state state, bool keeps)
{
    copy->state = state;
    while (copy->readers.first != NULL)
        serve(copy, message_queue_pop(&copy->readers));
    if (!keeps || !list_is_linked(&copy->node) || is_over_budget(copy->cache->thread))
        drop(copy);
}

static void keep_item(struct copy *copy, const struct item *item)
{
    copy->block_size = ITEM_LINE_LIMIT + item->value.length;
    count_bytes(copy->cache->thread, copy->block_size);
    copy->reply = item_put_reply(blocks_take(&copy->cache->thread->loop.blocks, copy->block_size),
                                 copy->entry.key, item);
    copy->item = *item;
    copy->item.value = slice_after(reply_bytes(&copy->reply), copy->reply.line.length + 2);
    /* The last second that memcached reports may be over at any moment. */
    int64_t seconds = lifetime_remaining(item->exptime, time(NULL)) - 1;
    uint64_t end = copy->fetched_at + (uint64_t)MAX(seconds, 0) * SECOND_MS;
    if (item->exptime != 0 && end < copy->expires_at)
        copy->expires_at = end;
}

static void fetch(struct copy *copy);

static void on_fetched(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct copy *copy = message->context;
    backends_give_back_win(copy->cache->backends, message, reply);
    if (reply != NULL && reply->kind == REPLY_META_MISS) {
        fetch(copy);
    } else if (reply == NULL || reply->kind != REPLY_META_VALUE || !copy->asks_primary) {
        conclude(copy, COPY_UNCACHEABLE, reply != NULL && copy->asks_primary);
    } else {
        struct item item = item_from_reply(reply, time(NULL));
        /* A copy could not show Z, nor a key the way it was stored. */
        item.is_worth_copying &= meta_find_flag(reply->line, 'b').length == 0 &&
                                 meta_find_flag(reply->line, 'Z').length == 0;
        if (item.is_worth_copying)
            keep_item(copy, &item);
        conclude(copy, item.is_worth_copying ? COPY_HIT : COPY_UNCACHEABLE, true);
    }
}

/* An item that is anywhere but on the primary is left to an ordinary read, which repairs it. */
static void fetch(struct copy *copy)
{
    struct thread_context *thread = copy->cache->thread;
    struct backends *backends = copy->cache->backends;
    struct holders holders;
    backends_find_holders(backends, &holders, thread->topology, copy->scope, copy->entry.key,
                          false);
    bool has_asked = copy->next_holder > 0;
    while (copy->next_holder < holders.count) {
        const struct holder *holder = &holders.list[copy->next_holder++];
        if (holder->is_live && !holder->is_suspect && holder->role != ROLE_LEFTOVER) {
            copy->asks_primary = holder == holders.primary && !holder->needs_vetting;
            backends_send(
                backends, holder->server,
                own_meta(&thread->loop.blocks, VERB_META_GET, copy->entry.key, "v f t c k"),
                on_fetched, copy);
            return;
        }
    }
    bool is_certain = has_asked && !holders.may_be_elsewhere &&
                      copy->version == version_of(thread, copy->entry.hash);
    conclude(copy, is_certain ? COPY_MISS : COPY_UNCACHEABLE, is_certain);
}

static struct copy *create(struct hot_cache *cache, pool_scope scope, struct slice key,
                           uint64_t hash, uint64_t now)
{
    struct thread_context *thread = cache->thread;
    struct copy *copy = blocks_take(&thread->loop.blocks, sizeof *copy);
    *copy = (struct copy){
        .cache = cache,
        .scope = scope,
        .version = version_of(thread, hash),
        .fetched_at = now,
        .expires_at = now + topology_pool_of(thread->topology, scope, key)->hot_cache_ttl,
    };
    copy->entry =
        (struct table_entry){NULL, slice_between(copy->key, slice_put(copy->key, key)), hash};
    message_queue_init(&copy->readers);
    table_add(&cache->table, &copy->entry);
    list_append(&cache->list, &copy->node);
    count_bytes(thread, sizeof *copy);
    return copy;
}

static bool is_good(const struct copy *copy, uint64_t now)
{
    return now < copy->expires_at &&
           copy->version == version_of(copy->cache->thread, copy->entry.hash);
}

static bool is_flush_near(const struct thread_context *thread, pool_scope scope, struct slice key)
{
    int64_t due = thread->cluster->flush_due;
    uint64_t ttl = topology_pool_of(thread->topology, scope, key)->hot_cache_ttl;
    return due != 0 && time(NULL) <= due + FLUSH_MARGIN_SECONDS + (int64_t)(ttl / SECOND_MS) &&
           time(NULL) >= due - FLUSH_MARGIN_SECONDS;
}

bool hot_cache_take(struct hot_cache *cache, const struct holder *primary, struct message *message)
{
    struct thread_context *thread = cache->thread;
    struct slice key = message->key;
    if (!can_answer_for(primary, message) || thread->cluster->flushes_running > 0 ||
        is_flush_near(thread, message->scope, key))
        return false;
    uint64_t hash = cluster_hash(thread->cluster, key), now = clock_milliseconds();
    message->joined_at = now;
    struct table_entry *entry = table_find(&cache->table, key, hash);
    struct copy *copy = entry != NULL ? CONTAINER_OF(entry, struct copy, entry) : NULL;
    if (copy != NULL && is_good(copy, now) && copy->primary == primary->server->id) {
        if (copy->state == COPY_UNCACHEABLE || copy->scope != message->scope)
            return false;
        counters_increment(thread->counters,
                           copy->state == COPY_FETCHING ? COUNTER_HOT_MERGED : COUNTER_HOT_HITS);
        if (copy->state == COPY_FETCHING)
            message_queue_push(&copy->readers, message);
        else
            serve(copy, message);
        return true;
    }
    if (copy != NULL)
        drop(copy);
    /* A worker that has not yet heard of the cache would not count its writes. */
    if (!cluster_is_settled(thread->cluster, thread->topology->version))
        return false;
    counters_increment(thread->counters, COUNTER_HOT_FETCHES);
    copy = create(cache, message->scope, key, hash, now);
    copy->primary = primary->server->id;
    message_queue_push(&copy->readers, message);
    fetch(copy);
    return true;
}

void hot_cache_trim(struct hot_cache *cache)
{
    const struct thread_context *thread = cache->thread;
    uint64_t now = clock_milliseconds();
    LIST_EACH (node, &cache->list) {
        struct copy *copy = CONTAINER_OF(node, struct copy, node);
        if (thread->loop.stopping || !is_good(copy, now) ||
            !hot_keys_is_hot(&thread->hot_keys, copy->entry.hash))
            drop(copy);
    }
}
