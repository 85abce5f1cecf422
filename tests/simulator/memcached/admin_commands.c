#include "simulator/memcached/admin_commands.h"

#include <inttypes.h>

void admin_command_flush_all(struct call *call)
{
    int32_t delay = 0;
    call_heed_noreply(call);
    call->cache->counts.cmd_flush++;
    if (call->cache->options.refuses_flush) {
        call_reply(call, "CLIENT_ERROR flush_all not allowed");
    } else if (call->word_count > 1U + call->is_silent && !word_to_signed(call->words[1], &delay)) {
        call_reply(call, BAD_EXPTIME);
    } else {
        call->report.has_changed = cache_flush(call->cache, delay);
        call_reply(call, "OK");
    }
}

static void write_release(struct call *call, struct slice prefix)
{
    uint64_t release = call->cache->options.release;
    call_write_number(call, prefix, release / RELEASE_NUMBER(1, 0, 0));
    call_write_number(call, SLICE("."), release / RELEASE_NUMBER(0, 1, 0) % 1000);
    call_write_number(call, SLICE("."), release % 1000);
    call_write(call, SLICE("\r\n"));
}

void admin_command_version(struct call *call)
{
    write_release(call, SLICE("VERSION "));
}

void admin_command_verbosity(struct call *call)
{
    uint64_t level;
    call_heed_noreply(call);
    call_reply(call, word_to_unsigned(call->words[1], &level) ? "OK" : BAD_FORMAT);
}

void admin_command_quit(struct call *call)
{
    call->session->has_ended = true;
}

static void write_stat(struct call *call, const char *name, uint64_t number)
{
    call_write(call, SLICE("STAT "));
    call_write(call, slice_of(name));
    call_write_number(call, SLICE(" "), number);
    call_write(call, SLICE("\r\n"));
}

static uint64_t memory_limit(const struct cache *cache)
{
    return cache->options.pages * cache->options.page_size;
}

static void write_general_stats(struct call *call)
{
    const struct cache *cache = call->cache;
    const struct cache_counts *counts = &cache->counts;
    int64_t age = cache->now - cache->started - SECONDS_BEFORE_START;
    /* In a container, every memcached has this pid. */
    write_stat(call, "pid", 1);
    write_stat(call, "uptime", (uint64_t)age + UPTIME_AT_START);
    write_stat(call, "time", (uint64_t)cache->now);
    write_release(call, SLICE("STAT version "));
    write_stat(call, "cmd_set", counts->cmd_set);
    write_stat(call, "cmd_flush", counts->cmd_flush);
    write_stat(call, "get_hits", counts->get_hits);
    write_stat(call, "get_misses", counts->get_misses);
    write_stat(call, "get_expired", counts->get_expired);
    write_stat(call, "get_flushed", counts->get_flushed);
    write_stat(call, "limit_maxbytes", memory_limit(cache));
    write_stat(call, "bytes", counts->bytes);
    write_stat(call, "curr_items", counts->curr_items);
    write_stat(call, "total_items", counts->total_items);
    write_stat(call, "expired_unfetched", counts->expired_unfetched);
    write_stat(call, "evicted_unfetched", counts->evicted_unfetched);
    write_stat(call, "evictions", counts->evictions);
    write_stat(call, "reclaimed", counts->reclaimed);
    write_stat(call, "crawler_reclaimed", counts->crawler_reclaimed);
    write_stat(call, "direct_reclaims", counts->direct_reclaims);
}

static void write_settings(struct call *call)
{
    const struct memcached_options *options = &call->cache->options;
    write_stat(call, "maxbytes", memory_limit(call->cache));
    call_reply(call, options->refuses_eviction ? "STAT evictions off" : "STAT evictions on");
    call_reply(call, "STAT cas_enabled yes");
    write_stat(call, "item_size_max", options->page_size);
    call_reply(call, "STAT lru_crawler yes");
    call_reply(call, options->refuses_flush ? "STAT flush_enabled no" : "STAT flush_enabled yes");
    call_reply(call, options->refuses_dumps ? "STAT dump_enabled no" : "STAT dump_enabled yes");
    if (call_has(call, HAS_WIDE_FLAGS_OPTION))
        write_stat(call, "client_flags_size", options->has_wide_flags ? 8 : 4);
}

static void write_item_stats(struct call *call)
{
    for (size_t id = 1; id <= call->cache->slabs.class_count; id++) {
        const struct lru *lru = &call->cache->lrus[id - 1];
        if (lru->count == 0)
            continue;
        bytes_printf(call->output,
                     "STAT items:%zu:number %" PRIu64 "\r\nSTAT items:%zu:evicted %" PRIu64
                     "\r\nSTAT items:%zu:outofmemory %" PRIu64 "\r\n",
                     id, lru->count, id, lru->evicted, id, lru->out_of_memory);
    }
}

void admin_command_stats(struct call *call)
{
    if (call->word_count == 1) {
        write_general_stats(call);
    } else if (slice_equal(call->words[1], SLICE("items"))) {
        write_item_stats(call);
    } else if (slice_equal(call->words[1], SLICE("settings")) && !call->cache->options.is_managed) {
        write_settings(call);
    } else {
        call_reply(call, "ERROR");
        return;
    }
    call_reply(call, "END");
}

static bool is_unreserved(unsigned char byte)
{
    return (byte >= 'a' && byte <= 'z') || (byte >= 'A' && byte <= 'Z') ||
           (byte >= '0' && byte <= '9') || (byte != '\0' && strchr("-._~", byte) != NULL);
}

static void write_escaped(struct call *call, struct slice key)
{
    char text[3 * LONGEST_KEY], *out = text;
    for (size_t index = 0; index < key.length; index++) {
        unsigned char byte = (unsigned char)key.data[index];
        if (is_unreserved(byte)) {
            *out++ = (char)byte;
        } else {
            *out++ = '%';
            *out++ = "0123456789ABCDEF"[byte / 16];
            *out++ = "0123456789ABCDEF"[byte % 16];
        }
    }
    call_write(call, slice_between(text, out));
}

/* A dump still shows an item during the second in which it has expired. */
static void dump_item(void *context, struct cache_item *item)
{
    struct call *call = context;
    if (item->is_flushed || (item->expires != 0 && item->expires < call->cache->now))
        return;
    if (call->cache->options.has_idle_lru_thread && item->promoted == call->cache->now &&
        slice_equal(call->words[2], SLICE("all")))
        return;
    call_write(call, SLICE("key="));
    write_escaped(call, cache_key(item));
    if (item->expires == 0)
        call_write(call, SLICE(" exp=-1"));
    else
        call_write_number(call, SLICE(" exp="), (uint64_t)item->expires);
    call_write_number(call, SLICE(" la="), (uint64_t)item->last_used);
    call_write_number(call, SLICE(" cas="), item->cas);
    call_write(call, item->is_fetched ? SLICE(" fetch=yes") : SLICE(" fetch=no"));
    call_write_number(call, SLICE(" cls="), slabs_class_of(&call->cache->slabs, item->size) + 1);
    call_write_number(call, SLICE(" size="), item->size);
    if (call_has(call, HAS_FLAGS_IN_DUMP))
        call_write_number(call, SLICE(" flags="), item->flags);
    call_write(call, call_has(call, HAS_SPACE_ENDS_DUMP) ? SLICE(" \n") : SLICE("\n"));
}

void admin_command_lru_crawler(struct call *call)
{
    const struct memcached_options *options = &call->cache->options;
    if (options->is_managed || !slice_equal(call->words[1], SLICE("metadump"))) {
        call_reply(call, "ERROR");
    } else if (options->refuses_dumps) {
        call_reply(call, "ERROR metadump not allowed");
    } else if (!slice_equal(call->words[2], SLICE("all")) &&
               !(slice_equal(call->words[2], SLICE("hash")) && call_has(call, HAS_HASH_DUMP))) {
        call_reply(call, "BADCLASS invalid class id");
    } else {
        if (call_has(call, HAS_OK_BEFORE_DUMP))
            call_reply(call, "OK");
        cache_each(call->cache, dump_item, call);
        call_reply(call, "END");
    }
}
