#include "simulator/memcached/classic_commands.h"

#include "simulator/memcached/updates.h"

static void write_item(struct call *call, const struct cache_item *item, bool shows_cas)
{
    char line[LONGEST_KEY + 4 * DECIMAL_MAX_DIGITS];
    char *end = slice_put(slice_put(line, SLICE("VALUE ")), cache_key(item));
    end = decimal_put(slice_put(end, SLICE(" ")), item->flags);
    end = decimal_put(slice_put(end, SLICE(" ")), item->value_length);
    if (shows_cas)
        end = decimal_put(slice_put(end, SLICE(" ")), item->cas);
    call_write(call, slice_between(line, slice_put(end, SLICE("\r\n"))));
    call_write(call, cache_value(item));
    call_write(call, SLICE("\r\n"));
}

static bool has_long_key(struct slice keys)
{
    while (keys.length > LONGEST_KEY) {
        if (word_take(&keys).length > LONGEST_KEY)
            return true;
    }
    return false;
}

static void retrieve(struct call *call, bool shows_cas, bool touches)
{
    struct cache *cache = call->cache;
    struct slice keys = call->arguments;
    int32_t exptime = 0;
    if (touches && !word_to_signed(word_take(&keys), &exptime)) {
        call_reply(call, BAD_EXPTIME);
        return;
    }
    if (has_long_key(keys)) {
        call_reply(call, BAD_FORMAT);
        return;
    }
    for (struct slice key; (key = word_take(&keys)).length > 0; call_report(call)) {
        struct cache_item *item = call_find(call, key);
        if (!touches)
            ++*(item != NULL ? &cache->counts.get_hits : &cache->counts.get_misses);
        if (item == NULL)
            continue;
        cache_note_read(cache, item);
        write_item(call, item, shows_cas);
        if (touches)
            call_set_expiry(call, item, cache_expiry(cache, exptime));
    }
    call_write(call, SLICE("END\r\n"));
}

void classic_get(struct call *call)
{
    retrieve(call, false, false);
}

void classic_gets(struct call *call)
{
    retrieve(call, true, false);
}

void classic_gat(struct call *call)
{
    retrieve(call, false, true);
}

void classic_gats(struct call *call)
{
    retrieve(call, true, true);
}

static void reply_with_result(struct call *call, enum update_result result)
{
    static const char *const replies[] = {[UPDATE_DONE] = "STORED",
                                          [UPDATE_NOT_STORED] = "NOT_STORED",
                                          [UPDATE_EXISTS] = "EXISTS",
                                          [UPDATE_NOT_FOUND] = "NOT_FOUND"};
    if (result != UPDATE_ENDED)
        call_reply(call, replies[result]);
}

static void store(struct call *call, enum update_mode mode)
{
    struct update update = {mode, call->words[1], .deletes_on_failure = mode == UPDATE_SET};
    int32_t exptime, length;
    call_heed_noreply(call);
    if (!word_to_unsigned(call->words[2], &update.flags) ||
        !word_to_signed(call->words[3], &exptime) || !word_to_signed(call->words[4], &length) ||
        length < 0 ||
        (mode == UPDATE_CAS && !word_to_unsigned(call->words[5], &update.expected_cas))) {
        call_reply(call, BAD_FORMAT);
        return;
    }
    if (!call->cache->options.has_wide_flags)
        update.flags &= UINT32_MAX;
    update.length = (size_t)length;
    update.expires = cache_expiry(call->cache, exptime);
    struct cache_item *stored;
    reply_with_result(call, update_store(call, &update, &stored));
}

void classic_set(struct call *call)
{
    store(call, UPDATE_SET);
}

void classic_add(struct call *call)
{
    store(call, UPDATE_ADD);
}

void classic_replace(struct call *call)
{
    store(call, UPDATE_REPLACE);
}

void classic_append(struct call *call)
{
    store(call, UPDATE_APPEND);
}

void classic_prepend(struct call *call)
{
    store(call, UPDATE_PREPEND);
}

void classic_cas(struct call *call)
{
    store(call, UPDATE_CAS);
}

static void count(struct call *call, bool is_decrement)
{
    struct counter_update update = {call->words[1], is_decrement};
    call_heed_noreply(call);
    if (!word_to_unsigned(call->words[2], &update.delta)) {
        call_reply(call, "CLIENT_ERROR invalid numeric delta argument");
        return;
    }
    struct counter_result counter;
    enum update_result result = update_counter(call, &update, &counter);
    if (result != UPDATE_DONE) {
        reply_with_result(call, result);
        return;
    }
    call_write_number(call, SLICE(""), counter.number);
    call_reply(call, "");
}

void classic_incr(struct call *call)
{
    count(call, false);
}

void classic_decr(struct call *call)
{
    count(call, true);
}

void classic_touch(struct call *call)
{
    int32_t exptime;
    call_heed_noreply(call);
    if (!word_to_signed(call->words[2], &exptime)) {
        call_reply(call, BAD_EXPTIME);
        return;
    }
    struct cache_item *item = call_find(call, call->words[1]);
    if (item != NULL) {
        cache_note_read(call->cache, item);
        call_set_expiry(call, item, cache_expiry(call->cache, exptime));
    }
    call_reply(call, item != NULL ? "TOUCHED" : "NOT_FOUND");
}

void classic_delete(struct call *call)
{
    bool has_options = call->word_count > 2;
    /* The new parser also takes a key that is named noreply for the option. */
    if (has_options || call_has(call, HAS_NEW_PARSER))
        call_heed_noreply(call);
    bool has_zero = has_options && slice_equal(call->words[2], SLICE("0"));
    if (has_options && call->word_count != 2U + has_zero + call->is_silent) {
        call_reply(call, BAD_FORMAT ".  Usage: delete <key> [noreply]");
        return;
    }
    struct cache_item *item = call_find(call, call->words[1]);
    call_reply(call, item != NULL ? "DELETED" : "NOT_FOUND");
    if (item != NULL)
        call_delete(call, item);
}
