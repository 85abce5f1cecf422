#include "config/ring.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/decimal.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "config/pool.h"
#include "config/settings.h"
#include "config/zones.h"

#define LONGEST_VALUE 300
#define LARGEST_WEIGHT (1000000 * WEIGHT_ONE)

static bool is_ring_setting(const struct setting *setting)
{
    return setting->moves_keys || strcmp(setting->name, "replicas") == 0;
}

/* Describing */

static void put_word(FILE *out, const char *name, const char *value)
{
    fprintf(out, "%s%s=", ftell(out) > 0 ? " " : "", name);
    for (; *value != '\0'; value++) {
        unsigned char byte = (unsigned char)*value;
        fprintf(out, byte > ' ' && byte < 0x7f && byte != '%' ? "%c" : "%%%02X", byte);
    }
}

char *ring_describe(const struct pool_config *pool)
{
    char *text;
    size_t length;
    FILE *out = memory_check(open_memstream(&text, &length));
    ARRAY_EACH (setting, settings, setting_count) {
        const char *value = pool->section.setting_texts[setting - settings];
        if (!is_ring_setting(setting) || value == NULL)
            continue;
        /* A ring has a number of replicas, also where the file says `all`. */
        struct quantity_text replicas = quantity_format(QUANTITY_COUNT, pool->replicas);
        value = setting->moves_keys ? value : replicas.text;
        const struct text_list *list = (const void *)((const char *)pool + setting->offset);
        for (size_t index = 0; index < (setting->add != NULL ? list->count : 1); index++)
            put_word(out, setting->name, setting->add != NULL ? list->items[index] : value);
    }
    ARRAY_EACH (server, pool_members(pool)->items, pool_members(pool)->count) {
        put_word(out, "server", server->address.text);
        if (server->weight != WEIGHT_ONE)
            fprintf(out, " weight=%" PRIu64, server->weight);
        if (server->name != NULL)
            put_word(out, "name", server->name);
        if (server->zone.id != 0)
            put_word(out, "zone", server->zone.name);
    }
    fclose(out);
    return text;
}

/* Reading */

struct word {
    struct slice name;
    struct slice value; /* It points to `bytes`, and is printable UTF-8. */
    char bytes[LONGEST_VALUE];
};

static bool take_word(struct slice *text, struct word *word)
{
    const char *blank = memchr(text->data, ' ', text->length);
    const char *end = blank != NULL ? blank : slice_end(*text);
    const char *next = memchr(text->data, '=', (size_t)(end - text->data));
    if (next == NULL)
        return false;
    word->name = slice_between(text->data, next++);
    *text = slice_between(end + (blank != NULL), slice_end(*text));
    size_t length = 0;
    for (; next < end && length < LONGEST_VALUE; length++) {
        bool is_escape = *next == '%' && end - next >= 3 && isxdigit((unsigned char)next[1]) &&
                         isxdigit((unsigned char)next[2]);
        long byte = is_escape ? strtol((char[]){next[1], next[2], '\0'}, NULL, 16) : *next;
        if ((unsigned char)byte < ' ')
            return false;
        word->bytes[length] = (char)byte;
        next += is_escape ? 3 : 1;
    }
    word->value = (struct slice){word->bytes, length};
    return next == end && length > 0 && text_is_utf8(word->value);
}

bool ring_next_server(struct slice *text, struct address *address)
{
    struct problem ignored;
    for (struct word word; take_word(text, &word);) {
        if (slice_equal(word.name, SLICE("server")))
            return address_parse(word.value, DEFAULT_PORT, address, &ignored);
    }
    return false;
}

/* A server that this proxy has not found yet is likely to be under the name for its zone. */
static const struct server_config *found_by(const struct server_config *server,
                                            const struct pool_config *own)
{
    const struct server_config *listed = config_find_server(&own->servers, &server->address);
    if (listed != NULL)
        return listed->found_by;
    const struct server_config *found = NULL;
    ARRAY_EACH (name, own->discover.items, own->discover.count) {
        if (name->kind != DISCOVER_ADDRESSES || server->address.kind == ADDRESS_NAME)
            continue;
        if (name->zone.id == server->zone.id)
            return name;
        found = found != NULL ? found : name;
    }
    return found;
}

static bool add_server(struct server_list *list, struct slice text, struct problem *problem)
{
    struct server_config server = {.weight = WEIGHT_ONE};
    if (!address_parse(text, DEFAULT_PORT, &server.address, problem))
        return false;
    const struct server_config *twin = config_find_server(list, &server.address);
    if (list->count == PLACEMENT_MOST_MEMBERS || (twin != NULL && twin->name == NULL))
        return problem_set(problem, "it has too many servers, or one of them twice");
    list->items = memory_resize(list->items, list->count + 1, sizeof server);
    list->items[list->count++] = server;
    return true;
}

static bool apply_word(struct pool_config *pool, const struct word *word, struct problem *problem)
{
    struct server_list *list = &pool->servers;
    struct server_config *last = list->count > 0 ? &list->items[list->count - 1] : NULL;
    if (slice_equal(word->name, SLICE("server")))
        return add_server(list, word->value, problem);
    if (last != NULL && last->zone.id == 0 && slice_equal(word->name, SLICE("zone")))
        return zone_parse(word->value, &last->zone, problem);
    if (last != NULL && slice_equal(word->name, SLICE("weight")) &&
        decimal_parse(word->value, &last->weight) && last->weight > 0 &&
        last->weight <= LARGEST_WEIGHT)
        return true;
    if (last != NULL && last->name == NULL && slice_equal(word->name, SLICE("name")) &&
        word->value.length < ADDRESS_HOST_SIZE) {
        last->name = memory_string(word->value);
        return true;
    }
    ARRAY_EACH (setting, settings, setting_count) {
        if (is_ring_setting(setting) && slice_equal(word->name, slice_of(setting->name)))
            return settings_set_literal(&pool->section, setting, word->value, problem);
    }
    return problem_set(problem, "its \"%s\" is unknown or invalid", log_escape(word->name).text);
}

bool ring_build(struct ring *ring, struct slice text, struct ring own, struct problem *problem)
{
    struct config *config = memory_zeroed(1, sizeof *config);
    struct pool_config *pool = config->pools = memory_zeroed(1, sizeof *pool);
    config->pool_count = 1;
    config->lenders[0] = config_retain(own.config);
    pool->name = memory_string(slice_of(own.pool->name));
    pool->hash_secret = own.pool->hash_secret;
    pool->hash_secret_file = pool->name; /* The checks only ask whether there is one. */
    bool is_valid = true;
    for (struct word word; is_valid && text.length > 0;)
        is_valid = take_word(&text, &word) ? apply_word(pool, &word, problem)
                                           : problem_set(problem, "it is malformed");
    ARRAY_EACH (server, pool->servers.items, pool->servers.count)
        server->found_by = found_by(server, own.pool);
    if (is_valid && (pool->servers.count > 0 || problem_set(problem, "it has no server")) &&
        pool_finish_ring(pool, problem)) {
        *ring = (struct ring){config, pool};
        return true;
    }
    config_free(config);
    return false;
}

/* Substituting */

static void lend_ring(struct pool_config *pool, const struct pool_config *lender)
{
    ARRAY_EACH (setting, settings, setting_count) {
        if (!is_ring_setting(setting))
            continue;
        size_t size = setting->add != NULL ? sizeof(struct text_list)
                      : setting->choice != NULL || setting->range.most != 0 ? sizeof(uint64_t)
                                                                            : sizeof(char *);
        memcpy((char *)pool + setting->offset, (const char *)lender + setting->offset, size);
        pool->section.setting_texts[setting - settings] =
            lender->section.setting_texts[setting - settings];
    }
    pool->servers = lender->servers;
    pool->shards = lender->shards;
    pool->hash_secret = lender->hash_secret;
    pool->placement = lender->placement;
    pool->write_quorum = MIN(pool->write_quorum, MIN(pool->replicas, pool->servers.count));
    pool_set_fingerprints(pool);
}

struct config *ring_substitute(struct config *config, const char *pool_name, struct ring ring)
{
    const struct pool_config *pool = config_find_pool(config, pool_name);
    if (pool == NULL || pool->ring_id == ring.pool->ring_id)
        return config;
    struct config *view = memory_zeroed(1, sizeof *view);
    size_t start = offsetof(struct config, source);
    memcpy((char *)view + start, (const char *)config + start, sizeof *view - start);
    view->is_view = true;
    view->lenders[0] = config;
    view->lenders[1] = config_retain(ring.config);
    view->pools = memcpy(memory_zeroed(config->pool_count, sizeof *pool), config->pools,
                         config->pool_count * sizeof *pool);
    lend_ring(&view->pools[pool - config->pools], ring.pool);
    return view;
}
