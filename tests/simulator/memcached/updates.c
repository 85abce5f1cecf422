#include "simulator/memcached/updates.h"

static enum update_result end_with(struct call *call, const char *error)
{
    call_reply(call, error);
    return UPDATE_ENDED;
}

static enum update_result refuse(struct call *call, const struct update *update,
                                 struct cache_item *old, const char *error)
{
    if (old != NULL && update->deletes_on_failure)
        call_delete(call, old);
    return end_with(call, error);
}

static bool is_joining(const struct update *update)
{
    return update->mode == UPDATE_APPEND || update->mode == UPDATE_PREPEND;
}

static enum update_result check_condition(const struct update *update, const struct cache_item *old)
{
    uint64_t expected = update->expected_cas;
    switch (update->mode) {
    case UPDATE_SET:
        return UPDATE_DONE;
    case UPDATE_ADD:
        return old == NULL ? UPDATE_DONE : UPDATE_NOT_STORED;
    case UPDATE_REPLACE:
        return old != NULL ? UPDATE_DONE : UPDATE_NOT_STORED;
    case UPDATE_CAS:
        if (old == NULL)
            return UPDATE_NOT_FOUND;
        bool is_accepted = update->accepts_older_cas ? expected <= old->cas : expected == old->cas;
        return expected != 0 && is_accepted ? UPDATE_DONE : UPDATE_EXISTS;
    default:
        if (old == NULL)
            return update->creates ? UPDATE_DONE : UPDATE_NOT_STORED;
        if (expected != 0 && expected != old->cas)
            return UPDATE_EXISTS;
        return old->is_on_disk ? UPDATE_NOT_STORED : UPDATE_DONE;
    }
}

/* `cas` is 0 on the releases that choose it only once nothing can fail any more. */
static struct cache_item *join(struct call *call, const struct update *update,
                               const struct cache_item *old, uint64_t cas)
{
    struct cache *cache = call->cache;
    size_t length = old->value_length + update->length;
    if (!cache_reserve(cache, cache_item_size(cache, old->key_length, length, old->flags), old))
        return NULL;
    bool is_append = update->mode == UPDATE_APPEND;
    struct slice more = call->report.value;
    return cache_put(cache,
                     &(struct cache_draft){update->key, is_append ? cache_value(old) : more,
                                           is_append ? more : cache_value(old), old->flags,
                                           old->expires, cas != 0 ? cas : cache_next_cas(cache)});
}

static struct cache_item *put(struct call *call, const struct update *update,
                              const struct cache_item *old, uint64_t cas)
{
    bool is_stale = old != NULL && update->mode == UPDATE_CAS && update->expected_cas != old->cas;
    bool is_won = is_stale && old->is_won;
    struct cache_draft draft = {update->key, call->report.value, .flags = update->flags,
                                .expires = is_stale ? old->expires : update->expires,
                                .cas = cas != 0 ? cas : cache_next_cas(call->cache)};
    struct cache_item *item = cache_put(call->cache, &draft);
    item->is_stale = is_stale;
    item->is_won = is_won;
    item->is_base64 = update->is_base64;
    return item;
}

/* The room for the value, of `size`, has been reserved. */
static enum update_result store_in_room(struct call *call, const struct update *update, size_t size,
                                        struct cache_item **stored)
{
    struct cache *cache = call->cache;
    uint64_t cas = update->explicit_cas;
    if (cas == 0 && call_has(call, HAS_EXPLICIT_CAS))
        cas = cache_next_cas(cache);
    /* Making that room may have evicted the key's own item. */
    struct cache_item *old = call->report.has_found ? cache_peek(cache, update->key) : NULL;
    enum update_result result = check_condition(update, old);
    if (result == UPDATE_DONE && (old == NULL || !is_joining(update))) {
        *stored = put(call, update, old, cas);
        if (old != NULL && *stored != NULL && !cache_is_live(cache, *stored))
            cache_report_removal(cache, *stored, REMOVAL_DELETED);
        return result;
    }
    if (result == UPDATE_DONE && (*stored = join(call, update, old, cas)) == NULL)
        result = UPDATE_NOT_STORED;
    slabs_give_back(&cache->slabs, size);
    return result;
}

/* memcached finds room for a value before it looks at the key, so even a failed add can evict. */
enum update_result update_store(struct call *call, const struct update *update,
                                struct cache_item **stored)
{
    struct cache *cache = call->cache;
    size_t size = cache_item_size(cache, update->key.length, update->length, update->flags);
    if (size > cache->options.page_size) {
        if (!call_skip_block(call, update->length))
            return UPDATE_ENDED;
        return refuse(call, update, call_find(call, update->key),
                      "SERVER_ERROR object too large for cache");
    }
    struct slice block;
    if (!call_take_block(call, update->length, &block))
        return UPDATE_ENDED;
    call_find(call, update->key);
    if (!cache_reserve(cache, size, NULL))
        return refuse(call, update, cache_peek(cache, update->key),
                      "SERVER_ERROR out of memory storing object");
    cache->counts.cmd_set++;
    if (!slice_equal(slice_after(block, update->length), SLICE("\r\n"))) {
        slabs_give_back(&cache->slabs, size);
        return end_with(call, "CLIENT_ERROR bad data chunk");
    }
    enum update_result result = store_in_room(call, update, size, stored);
    call->report.has_changed = result == UPDATE_DONE;
    return result;
}

/* Returns NULL if there is no room. A number that has lost digits is padded with spaces. */
static struct cache_item *write_number(struct cache *cache, struct cache_item *item,
                                       struct slice digits)
{
    if (digits.length <= item->value_length) {
        char *end = slice_put(item->text + item->key_length, digits);
        memset(end, ' ', item->value_length - digits.length);
        item->cas = cache_next_cas(cache);
        item->last_used = cache->now;
        return item;
    }
    size_t size = cache_item_size(cache, item->key_length, digits.length, item->flags);
    if (!cache_reserve(cache, size, item))
        return NULL;
    return cache_put(cache,
                     &(struct cache_draft){cache_key(item), digits, .flags = item->flags,
                                           .expires = item->expires, .cas = cache_next_cas(cache)});
}

enum update_result update_counter(struct call *call, const struct counter_update *update,
                                  struct counter_result *result)
{
    const char *not_a_number = "CLIENT_ERROR cannot increment or decrement non-numeric value";
    struct cache_item *item = call_find(call, update->key);
    if (item == NULL)
        return UPDATE_NOT_FOUND;
    if (item->value_length == 0 || item->size > call->cache->options.page_size / 2)
        return end_with(call, not_a_number);
    if (update->expected_cas != 0 && update->expected_cas != item->cas)
        return UPDATE_EXISTS;
    uint64_t number;
    if (!word_to_unsigned(cache_value(item), &number))
        return end_with(call, not_a_number);
    number = update->is_decrement ? number - MIN(number, update->delta) : number + update->delta;

    char text[DECIMAL_MAX_DIGITS];
    struct slice digits = slice_between(text, decimal_put(text, number));
    *result =
        (struct counter_result){.number = number, .has_moved = digits.length > item->value_length};
    result->item = write_number(call->cache, item, digits);
    if (result->item == NULL)
        return end_with(call, "SERVER_ERROR out of memory");
    call->report.has_changed = true;
    return UPDATE_DONE;
}
