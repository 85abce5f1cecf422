#include "simulator/memcached/memcached.h"

#include <stdlib.h>

#include "base/decimal.h"
#include "simulator/memcached/admin_commands.h"
#include "simulator/memcached/classic_commands.h"
#include "simulator/memcached/meta_commands.h"

struct memcached {
    struct cache cache;
    uint64_t crowd_count;
};

struct known_verb {
    struct slice name;
    call_handler *run;
    size_t fewest_words, most_words;
    bool has_one_key;
    enum behaviour needs;
};

/* The commonest come first, since the search is linear. */
static const struct known_verb known_verbs[] = {
    {SLICE_INIT("get"), classic_get, 2, MOST_WORDS},
    {SLICE_INIT("mg"), meta_command_get, 2, MOST_WORDS, true, HAS_DRAFT_META},
    {SLICE_INIT("set"), classic_set, 5, 6, true},
    {SLICE_INIT("gets"), classic_gets, 2, MOST_WORDS},
    {SLICE_INIT("ms"), meta_command_set, 2, MOST_WORDS, true, HAS_DRAFT_META},
    {SLICE_INIT("md"), meta_command_delete, 2, MOST_WORDS, true, HAS_DRAFT_META},
    {SLICE_INIT("version"), admin_command_version, 1, MOST_WORDS},
    {SLICE_INIT("delete"), classic_delete, 2, 4, true},
    {SLICE_INIT("add"), classic_add, 5, 6, true},
    {SLICE_INIT("cas"), classic_cas, 6, 7, true},
    {SLICE_INIT("append"), classic_append, 5, 6, true},
    {SLICE_INIT("incr"), classic_incr, 3, 4, true},
    {SLICE_INIT("decr"), classic_decr, 3, 4, true},
    {SLICE_INIT("touch"), classic_touch, 3, 4, true},
    {SLICE_INIT("gat"), classic_gat, 2, MOST_WORDS},
    {SLICE_INIT("gats"), classic_gats, 2, MOST_WORDS},
    {SLICE_INIT("replace"), classic_replace, 5, 6, true},
    {SLICE_INIT("prepend"), classic_prepend, 5, 6, true},
    {SLICE_INIT("ma"), meta_command_arithmetic, 2, MOST_WORDS, true, HAS_META},
    {SLICE_INIT("me"), meta_command_debug, 2, MOST_WORDS, true, HAS_DRAFT_META},
    {SLICE_INIT("mn"), meta_command_no_op, 1, MOST_WORDS, false, HAS_DRAFT_META},
    {SLICE_INIT("stats"), admin_command_stats, 1, MOST_WORDS},
    {SLICE_INIT("flush_all"), admin_command_flush_all, 1, 3},
    {SLICE_INIT("lru_crawler"), admin_command_lru_crawler, 3, 3},
    {SLICE_INIT("verbosity"), admin_command_verbosity, 2, 3},
    {SLICE_INIT("quit"), admin_command_quit, 1, MOST_WORDS},
};

struct memcached *memcached_create(const struct memcached_options *options,
                                   const struct memcached_observer *observer, int64_t unix_time)
{
    struct memcached *server = allocate(1, sizeof *server);
    cache_init(&server->cache, options, observer, unix_time);
    return server;
}

void memcached_destroy(struct memcached *server)
{
    cache_free(&server->cache);
    free(server);
}

void memcached_set_time(struct memcached *server, int64_t unix_time)
{
    cache_set_time(&server->cache, unix_time);
}

static void split(struct call *call, struct slice line)
{
    call->words[0] = call->report.verb = word_take(&line);
    call->arguments = line;
    call->word_count = 1;
    for (struct slice word; call->word_count < MOST_WORDS && (word = word_take(&line)).length > 0;)
        call->words[call->word_count++] = word;
}

static const struct known_verb *verb_of(const struct call *call)
{
    ARRAY_EACH (verb, known_verbs, COUNT_OF(known_verbs)) {
        if (call->words[0].length > 0 && verb->name.data[0] == call->words[0].data[0] &&
            slice_equal(verb->name, call->words[0]))
            return call_has(call, verb->needs) ? verb : NULL;
    }
    return NULL;
}

static void dispatch(struct call *call)
{
    const struct known_verb *verb = verb_of(call);
    if (verb == NULL || call->word_count < verb->fewest_words ||
        call->word_count > verb->most_words)
        call_reply(call, "ERROR");
    else if (verb->has_one_key && call->words[1].length > LONGEST_KEY)
        call_reply(call, BAD_FORMAT);
    else
        verb->run(call);
}

/* memcached waits for the end of a long line only if it is a get or a gets. */
static bool is_too_long(const struct cache *cache, struct slice unfinished)
{
    if (unfinished.length <= (cache_has(cache, HAS_LONG_LINES) ? 2048 : 1024))
        return false;
    struct slice verb = word_take(&unfinished);
    return !slice_equal(verb, SLICE("get")) && !slice_equal(verb, SLICE("gets"));
}

size_t memcached_run(struct memcached *server, struct memcached_session *session,
                     struct slice input, struct bytes *output)
{
    if (session->has_ended || input.length == 0)
        return 0;
    if (session->skipping > 0) {
        size_t count = MIN(session->skipping, input.length);
        session->skipping -= count;
        return count;
    }
    const char *newline = memchr(input.data, '\n', input.length);
    if (newline == NULL) {
        session->has_ended = is_too_long(&server->cache, input);
        return session->has_ended ? input.length : 0;
    }
    struct call call = {.cache = &server->cache,
                        .session = session,
                        .output = output,
                        .unread = slice_between(newline + 1, slice_end(input)),
                        .report = {.key = SLICE(""), .value = SLICE("")}};
    bool has_return = newline > input.data && newline[-1] == '\r';
    split(&call, slice_between(input.data, newline - has_return));
    dispatch(&call);
    if (call.is_incomplete)
        return 0;
    if (!call.is_reported)
        call_report(&call);
    return input.length - call.unread.length;
}

bool memcached_peek(const struct memcached *server, struct slice key, struct slice *value)
{
    const struct cache_item *item = cache_peek(&server->cache, key);
    if (item != NULL && value != NULL)
        *value = cache_value(item);
    return item != NULL;
}

struct tour {
    const struct cache *cache;
    memcached_visitor *visit;
    void *context;
};

static void visit_if_live(void *context, struct cache_item *item)
{
    const struct tour *tour = context;
    if (cache_is_live(tour->cache, item))
        tour->visit(tour->context, cache_key(item), cache_value(item),
                    item->expires != 0 ? item->expires - tour->cache->now : 0);
}

void memcached_each(const struct memcached *server, memcached_visitor *visit, void *context)
{
    cache_each(&server->cache, visit_if_live, &(struct tour){&server->cache, visit, context});
}

void memcached_evict(struct memcached *server, struct slice key)
{
    struct cache_item *item = cache_peek(&server->cache, key);
    if (item != NULL)
        cache_evict(&server->cache, item);
}

void memcached_move_to_disk(struct memcached *server, struct slice key)
{
    struct cache_item *item = cache_peek(&server->cache, key);
    if (item != NULL)
        item->is_on_disk = server->cache.options.has_extstore;
}

void memcached_crowd(struct memcached *server, size_t count, size_t value_size)
{
    struct cache *cache = &server->cache;
    char *value = memset(allocate(value_size, 1), 'x', value_size);
    for (size_t index = 0; index < count; index++) {
        char name[sizeof "other:" + DECIMAL_MAX_DIGITS];
        char *end = decimal_put(slice_put(name, SLICE("other:")), server->crowd_count++);
        struct cache_draft draft = {slice_between(name, end), {value, value_size}};
        if (!cache_reserve(cache, cache_item_size(cache, draft.key.length, value_size, 0), NULL))
            break;
        draft.cas = cache_next_cas(cache);
        cache_put(cache, &draft);
    }
    free(value);
}
