#include "simulator/memcached/meta_commands.h"

#include <inttypes.h>

#include "simulator/memcached/meta_flags.h"
#include "simulator/memcached/updates.h"

#define BAD_FLAG "CLIENT_ERROR invalid or duplicate flag"

static void write_key(struct call *call, struct slice key, bool is_base64)
{
    char text[2 * LONGEST_KEY];
    call_write(call, is_base64 ? slice_between(text, word_put_base64(text, key)) : key);
}

/* Writes the flags that every reply can echo, and ignores the others. */
static void echo(struct call *call, struct slice flag, struct slice key, bool is_base64)
{
    if (flag.data[0] == 'O') {
        call_write(call, SLICE(" "));
        call_write(call, flag);
    } else if (flag.data[0] == 'k') {
        call_write(call, SLICE(" k"));
        write_key(call, key, is_base64);
        call_write(call, is_base64 ? SLICE(" b") : SLICE(""));
    }
}

static void end_with_echoes(struct call *call, const struct meta_flags *flags)
{
    ARRAY_EACH (flag, flags->words, flags->count)
        echo(call, *flag, flags->key, meta_flags_have(flags, 'b'));
    call_write(call, SLICE("\r\n"));
}

static void write_code(struct call *call, enum update_result result)
{
    static const char codes[][3] = {[UPDATE_DONE] = "HD",
                                    [UPDATE_NOT_STORED] = "NS",
                                    [UPDATE_EXISTS] = "EX",
                                    [UPDATE_NOT_FOUND] = "NF"};
    bool is_early = result == UPDATE_DONE && !call_has(call, HAS_FINAL_META);
    call_write(call, (struct slice){is_early ? "OK" : codes[result], 2});
}

/* This is a reply that tells nothing of an item. Before 1.6.18 a space strays after its code. */
static void reply_plainly(struct call *call, const struct meta_flags *flags,
                          enum update_result result)
{
    call->is_silent = result == UPDATE_DONE && meta_flags_have(flags, 'q');
    write_code(call, result);
    if (!call_has(call, HAS_TIDY_META))
        call_write(call, SLICE(" "));
    end_with_echoes(call, flags);
}

/* The lifetime of an item that the command has just made expire wraps, as it does in memcached. */
static void write_lifetime(struct call *call, int64_t expires)
{
    if (expires == 0)
        call_write(call, SLICE(" t-1"));
    else
        call_write_number(call, SLICE(" t"), (uint32_t)(expires - call->cache->now));
}

static void write_head(struct call *call, bool has_value, size_t length)
{
    if (has_value)
        call_write_number(call, SLICE("VA "), length);
    else
        write_code(call, UPDATE_DONE);
}

static void write_tail(struct call *call, bool has_value, struct slice value)
{
    call_write(call, SLICE("\r\n"));
    if (has_value) {
        call_write(call, value);
        call_write(call, SLICE("\r\n"));
    }
}

/* Stores a value of the server's own making. Returns NULL if there is no room. */
static struct cache_item *create(struct call *call, const struct meta_flags *flags,
                                 struct slice value)
{
    struct cache *cache = call->cache;
    if (!cache_reserve(cache, cache_item_size(cache, flags->key.length, value.length, 0), NULL))
        return NULL;
    uint64_t cas = meta_flags_have(flags, 'E') ? flags->explicit_cas : cache_next_cas(cache);
    call->report.has_changed = true;
    return cache_put(cache, &(struct cache_draft){flags->key, value, .cas = cas});
}

static void describe(struct call *call, const struct cache_item *item, struct slice flag)
{
    switch (flag.data[0]) {
    case 's':
        call_write_number(call, SLICE(" s"), item->value_length);
        break;
    case 't':
        write_lifetime(call, item->expires);
        break;
    case 'c':
        call_write_number(call, SLICE(" c"), item->cas);
        break;
    case 'f':
        call_write_number(call, SLICE(" f"), item->flags);
        break;
    case 'l':
        call_write_number(call, SLICE(" l"), (uint64_t)(call->cache->now - item->last_used));
        break;
    case 'h':
        call_write_number(call, SLICE(" h"), item->is_fetched);
        break;
    default:
        echo(call, flag, cache_key(item), item->is_base64);
    }
}

/* Flags take effect in their order, so `t T5` and `T5 t` show different lifetimes. */
static void reply_with_hit(struct call *call, const struct meta_flags *flags,
                           struct cache_item *item)
{
    bool is_created = !call->report.has_found;
    bool is_unchanged = call_has(call, HAS_NEW_PARSER) && meta_flags_have(flags, 'C') &&
                        flags->expected_cas == item->cas;
    bool has_value = meta_flags_have(flags, 'v') && !is_unchanged;
    bool wins = is_created || item->is_stale;
    write_head(call, has_value, item->value_length);
    ARRAY_EACH (flag, flags->words, flags->count) {
        if (flag->data[0] == 'T')
            call_set_expiry(call, item, flags->expires);
        else if (flag->data[0] == 'N' && is_created)
            call_set_expiry(call, item, flags->created_expires);
        else if (flag->data[0] == 'R')
            wins |= item->expires != 0 && item->expires < flags->refresh_before;
        else
            describe(call, item, *flag);
    }
    if (item->is_won)
        call_write(call, SLICE(" Z"));
    if (item->is_stale)
        call_write(call, SLICE(" X"));
    if (wins && !item->is_won) {
        call_write(call, SLICE(" W"));
        item->is_won = call->report.has_changed = true;
    }
    write_tail(call, has_value, cache_value(item));
}

static void reply_with_miss(struct call *call, const struct meta_flags *flags)
{
    call->is_silent = meta_flags_have(flags, 'q');
    call_write(call, SLICE("EN"));
    if (call_has(call, HAS_TIDY_META))
        end_with_echoes(call, flags);
    else
        call_write(call, SLICE("\r\n"));
}

void meta_command_get(struct call *call)
{
    struct meta_flags flags;
    const char *error = call_has(call, HAS_META) ? meta_flags_read(call, 2, &flags) : BAD_FLAG;
    if (error == NULL && flags.count == 0 && !call_has(call, HAS_TIDY_META))
        error = BAD_FORMAT;
    if (error != NULL) {
        call_reply(call, error);
        return;
    }
    struct cache *cache = call->cache;
    struct cache_item *item = call_find(call, flags.key);
    if (item == NULL && meta_flags_have(&flags, 'N'))
        item = create(call, &flags, SLICE(""));
    if (item == NULL) {
        cache->counts.get_misses++;
        reply_with_miss(call, &flags);
        return;
    }
    cache->counts.get_hits += !meta_flags_have(&flags, 'T');
    reply_with_hit(call, &flags, item);
    if (!meta_flags_have(&flags, 'u'))
        cache_note_read(cache, item);
}

/* Returns an error line, or NULL. */
static const char *plan_update(const struct call *call, const struct meta_flags *flags,
                               struct update *update)
{
    static const char letters[] = {[UPDATE_SET] = 'S',
                                   [UPDATE_ADD] = 'E',
                                   [UPDATE_REPLACE] = 'R',
                                   [UPDATE_APPEND] = 'A',
                                   [UPDATE_PREPEND] = 'P'};
    const char *found = memchr(letters, flags->mode != 0 ? flags->mode : 'S', sizeof letters);
    if (found == NULL)
        return "CLIENT_ERROR invalid mode for ms M token";
    enum update_mode mode = (enum update_mode)(found - letters);
    if (meta_flags_have(flags, 'C') && (mode == UPDATE_SET || mode == UPDATE_REPLACE))
        mode = UPDATE_CAS;
    bool creates = (mode == UPDATE_APPEND || mode == UPDATE_PREPEND) &&
                   meta_flags_have(flags, 'N') && call_has(call, HAS_APPEND_CREATES);
    *update = (struct update){.mode = mode,
                              .key = flags->key,
                              .length = (size_t)flags->length,
                              .flags = flags->client_flags,
                              .expires = creates ? flags->created_expires : flags->expires,
                              .expected_cas = flags->expected_cas,
                              .explicit_cas = flags->explicit_cas,
                              .is_base64 = meta_flags_have(flags, 'b'),
                              .creates = creates,
                              .accepts_older_cas = meta_flags_have(flags, 'I'),
                              .deletes_on_failure = true};
    return NULL;
}

/* Early releases show the request's own token, unless the value was stored just as it came. */
static uint64_t cas_to_show(const struct call *call, const struct update *update,
                            const struct cache_item *stored)
{
    if (call_has(call, HAS_STORED_CAS))
        return stored != NULL ? stored->cas : 0;
    bool is_joined = update->mode == UPDATE_APPEND || update->mode == UPDATE_PREPEND;
    return stored != NULL && !is_joined ? stored->cas : update->expected_cas;
}

static void store(struct call *call, const struct meta_flags *flags, const struct update *update)
{
    struct cache_item *stored = NULL;
    enum update_result result = update_store(call, update, &stored);
    if (result == UPDATE_ENDED)
        return;
    if (!call_has(call, HAS_FINAL_META)) {
        reply_plainly(call, flags, result);
        return;
    }
    call->is_silent = result == UPDATE_DONE && meta_flags_have(flags, 'q');
    write_code(call, result);
    ARRAY_EACH (flag, flags->words, flags->count) {
        if (flag->data[0] == 'c')
            call_write_number(call, SLICE(" c"), cas_to_show(call, update, stored));
        else if (flag->data[0] == 's' && call_has(call, HAS_APPEND_CREATES))
            call_write_number(call, SLICE(" s"),
                              stored != NULL ? stored->value_length : update->length);
        else
            echo(call, *flag, flags->key, update->is_base64);
    }
    call_write(call, SLICE("\r\n"));
}

void meta_command_set(struct call *call)
{
    bool has_length = call_has(call, HAS_FINAL_META);
    int32_t length = 0;
    if (!call_has(call, HAS_META)) {
        call_reply(call, BAD_FLAG);
        return;
    }
    if (call->word_count < 3 ||
        (has_length && (!word_to_signed(call->words[2], &length) || length < 0))) {
        call_reply(call, BAD_FORMAT);
        return;
    }
    struct meta_flags flags;
    struct update update;
    const char *error = meta_flags_read(call, has_length ? 3 : 2, &flags);
    if (has_length)
        flags.length = length;
    has_length |= meta_flags_have(&flags, 'S') && flags.length >= 0;
    if (error == NULL)
        error = has_length ? plan_update(call, &flags, &update) : BAD_FORMAT;
    if (error == NULL)
        store(call, &flags, &update);
    else if (!has_length || call_skip_block(call, (size_t)flags.length))
        call_reply(call, error);
}

static void delete_in_draft(struct call *call)
{
    if (call->word_count > 2) {
        call_reply(call, BAD_FLAG);
        return;
    }
    struct cache_item *item = call_find(call, call->words[1]);
    call_reply(call, item != NULL ? "DE " : "NF ");
    if (item != NULL)
        call_delete(call, item);
}

/* Flag x leaves an empty item, which keeps the old CAS value. Returns NULL if there is no room. */
static struct cache_item *empty(struct call *call, const struct meta_flags *flags,
                                const struct cache_item *item)
{
    struct cache *cache = call->cache;
    struct cache_draft draft = {flags->key, .flags = flags->client_flags, .expires = flags->expires,
                                .cas =
                                    meta_flags_have(flags, 'E') ? flags->explicit_cas : item->cas};
    if (!cache_reserve(cache, cache_item_size(cache, flags->key.length, 0, draft.flags), item))
        return NULL;
    call->report.has_changed = true;
    return cache_put(cache, &draft);
}

static void invalidate(struct call *call, const struct meta_flags *flags, struct cache_item *item)
{
    if (meta_flags_have(flags, 'T'))
        call_set_expiry(call, item, flags->expires);
    item->is_stale = true;
    item->is_won = false;
    item->cas = meta_flags_have(flags, 'E') ? flags->explicit_cas : cache_next_cas(call->cache);
    call->report.has_changed = true;
}

static enum update_result delete_item(struct call *call, const struct meta_flags *flags)
{
    struct cache_item *item = call_find(call, flags->key);
    if (item == NULL)
        return UPDATE_NOT_FOUND;
    if (meta_flags_have(flags, 'C') &&
        (flags->expected_cas != item->cas || !call_has(call, HAS_CAS_DELETE)))
        return UPDATE_EXISTS;
    if (meta_flags_have(flags, 'x') && (item = empty(call, flags, item)) == NULL) {
        call_reply(call, "SERVER_ERROR out of memory");
        return UPDATE_ENDED;
    }
    if (meta_flags_have(flags, 'I'))
        invalidate(call, flags, item);
    else if (!meta_flags_have(flags, 'x'))
        call_delete(call, item);
    return UPDATE_DONE;
}

void meta_command_delete(struct call *call)
{
    if (!call_has(call, HAS_META)) {
        delete_in_draft(call);
        return;
    }
    struct meta_flags flags;
    const char *error = meta_flags_read(call, 2, &flags);
    if (error != NULL) {
        call_reply(call, call_has(call, HAS_NEW_PARSER) ? error : BAD_FLAG);
        return;
    }
    enum update_result result = delete_item(call, &flags);
    if (result != UPDATE_ENDED)
        reply_plainly(call, &flags, result);
}

/*
 * When a number outgrows its item, memcached applies T and E to the item that it has just replaced.
 * The reply then shows them, but they are lost.
 */
static void reply_with_counter(struct call *call, const struct meta_flags *flags,
                               const struct counter_result *counter)
{
    struct cache_item *item = counter->item;
    bool is_created = !call->report.has_found;
    uint64_t cas = meta_flags_have(flags, 'E') ? flags->explicit_cas : item->cas;
    int64_t expires = item->expires;
    char text[DECIMAL_MAX_DIGITS];
    struct slice digits = slice_between(text, decimal_put(text, counter->number));
    call->is_silent =
        meta_flags_have(flags, 'q') && (!is_created || call_has(call, HAS_NEW_PARSER));
    write_head(call, meta_flags_have(flags, 'v'), digits.length);
    ARRAY_EACH (flag, flags->words, flags->count) {
        if (flag->data[0] == 'T')
            expires = flags->expires;
        else if (flag->data[0] == 'N' && is_created)
            expires = flags->created_expires;
        else if (flag->data[0] == 't')
            write_lifetime(call, expires);
        else if (flag->data[0] == 'c')
            call_write_number(call, SLICE(" c"), cas);
        else
            echo(call, *flag, flags->key, meta_flags_have(flags, 'b'));
    }
    write_tail(call, meta_flags_have(flags, 'v'), digits);
    if (!counter->has_moved) {
        item->cas = cas;
        call_set_expiry(call, item, expires);
    }
}

static enum update_result create_counter(struct call *call, const struct meta_flags *flags,
                                         struct counter_result *counter)
{
    char text[DECIMAL_MAX_DIGITS];
    struct slice digits = slice_between(text, decimal_put(text, flags->initial));
    *counter = (struct counter_result){create(call, flags, digits), flags->initial};
    if (counter->item != NULL)
        return UPDATE_DONE;
    call_reply(call, "SERVER_ERROR Out of memory allocating new item");
    return UPDATE_ENDED;
}

void meta_command_arithmetic(struct call *call)
{
    struct meta_flags flags;
    if (meta_flags_read(call, 2, &flags) != NULL) {
        call_reply(call, BAD_FLAG);
        return;
    }
    bool is_decrement = flags.mode == 'D' || flags.mode == '-';
    if (!is_decrement && flags.mode != 0 && flags.mode != 'I' && flags.mode != '+') {
        call_reply(call, "CLIENT_ERROR invalid mode for ma M token");
        return;
    }
    struct counter_update update = {flags.key, is_decrement, flags.delta, flags.expected_cas};
    struct counter_result counter;
    enum update_result result = update_counter(call, &update, &counter);
    if (result == UPDATE_NOT_FOUND && meta_flags_have(&flags, 'N'))
        result = create_counter(call, &flags, &counter);
    if (result == UPDATE_DONE)
        reply_with_counter(call, &flags, &counter);
    else if (result != UPDATE_ENDED)
        reply_plainly(call, &flags, result);
}

static void write_debug_line(struct call *call, const struct cache_item *item)
{
    const struct cache *cache = call->cache;
    int64_t remaining = item->expires - cache->now;
    if (!call_has(call, HAS_POSITIVE_DEBUG_TIME))
        remaining = -remaining;
    call_write(call, SLICE("ME "));
    write_key(call, cache_key(item), item->is_base64);
    bytes_printf(call->output,
                 " exp=%" PRId64 " la=%" PRId64 " cas=%" PRIu64 " fetch=%s cls=%zu size=%zu\r\n",
                 item->expires != 0 ? remaining : -1, cache->now - item->last_used, item->cas,
                 item->is_fetched ? "yes" : "no", slabs_class_of(&cache->slabs, item->size) + 1,
                 item->size);
}

void meta_command_debug(struct call *call)
{
    if (call->cache->options.is_managed) {
        call_reply(call, "ERROR");
        return;
    }
    /* The new parser overlooks flag b unless another word follows it. */
    size_t fewest_words = call_has(call, HAS_NEW_PARSER) ? 4 : 3;
    struct slice key = call->words[1];
    if (call_has(call, HAS_FINAL_META) && call->word_count >= fewest_words &&
        slice_equal(call->words[2], SLICE("b")))
        key = word_from_base64(key, call->decoded_key);
    if (key.length == 0) {
        call_reply(call, BAD_FORMAT);
        return;
    }
    const struct cache_item *item = call_find(call, key);
    if (item != NULL)
        write_debug_line(call, item);
    if (item == NULL || !call_has(call, HAS_META))
        call_reply(call, "EN");
}

void meta_command_no_op(struct call *call)
{
    call_reply(call, call_has(call, HAS_META) ? "MN" : "EN");
}
