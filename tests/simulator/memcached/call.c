#include "simulator/memcached/call.h"

#include "base/decimal.h"

void call_heed_noreply(struct call *call)
{
    call->is_silent = slice_equal(call->words[call->word_count - 1], SLICE("noreply"));
}

void call_write(struct call *call, struct slice text)
{
    if (!call->is_silent)
        bytes_append(call->output, text);
}

void call_write_number(struct call *call, struct slice prefix, uint64_t number)
{
    char digits[DECIMAL_MAX_DIGITS];
    call_write(call, prefix);
    call_write(call, slice_between(digits, decimal_put(digits, number)));
}

void call_reply(struct call *call, const char *text)
{
    call_write(call, slice_of(text));
    call_write(call, SLICE("\r\n"));
}

struct cache_item *call_find(struct call *call, struct slice key)
{
    struct cache_item *item = cache_find(call->cache, key);
    call->report.key = key;
    call->report.has_found = item != NULL;
    call->report.has_changed = false;
    return item;
}

bool call_take_block(struct call *call, size_t length, struct slice *block)
{
    call->is_incomplete = call->unread.length < length + 2;
    if (call->is_incomplete)
        return false;
    *block = (struct slice){call->unread.data, length + 2};
    call->report.value = (struct slice){call->unread.data, length};
    call->unread = slice_after(call->unread, length + 2);
    return true;
}

bool call_skip_block(struct call *call, size_t length)
{
    struct slice block;
    if (call_has(call, HAS_LATE_REFUSAL) || call->unread.length >= length + 2)
        return call_take_block(call, length, &block);
    call->session->skipping = length + 2;
    return true;
}

void call_set_expiry(struct call *call, struct cache_item *item, int64_t expires)
{
    item->expires = expires;
    call->report.has_changed = true;
    call->retimed = item;
}

void call_delete(struct call *call, struct cache_item *item)
{
    cache_remove(call->cache, item, REMOVAL_DELETED);
    call->report.has_changed = true;
}

void call_report(struct call *call)
{
    /* An expiry in the past is a way to delete, and the observer would not hear of it otherwise. */
    struct cache_item *item = call->retimed;
    if (item != NULL && !item->is_flushed && !cache_is_live(call->cache, item))
        call_delete(call, item);
    call->retimed = NULL;
    call->is_reported = true;
    const struct memcached_observer *observer = &call->cache->observer;
    if (observer->ran != NULL)
        observer->ran(observer->context, &call->report);
}
