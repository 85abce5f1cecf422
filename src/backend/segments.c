#include "backend/segments.h"

#include <stdlib.h>

#include "backend/own_commands.h"
#include "base/table.h"
#include "protocol/cas.h"
#include "protocol/fleet_items.h"

#define REMEMBERED_HINTS (256 * 1024)
#define SHORTEST_SEGMENT (2 * KIB)
/* A full server may have only one page for each size of item, so segments vary in size. */
#define SEGMENT_SIZES 4
#define MOST_REFUSALS 3

/* This worker's position in the journal that one server keeps for another. */
struct cursor {
    struct table_entry entry;
    uint64_t key[3];
    uint64_t outage;
    uint64_t segment;
    size_t room; /* What is left of the segment. At 0, the next hint begins another. */
    size_t hints;
    unsigned refusals;     /* A hint that was sent before the last of these must be sent again. */
    unsigned vain_retries; /* The segments in a row that were begun in vain. */
    bool renews_index;     /* Until that is done, a refusal is to be expected. */
    bool is_broken;        /* Hints are refused, or there are too many. */
    bool is_deleted;       /* So the index has been deleted, and the journal will count as lost. */
};

struct segment_memory {
    struct table cursors;
    uint64_t known[REMEMBERED_HINTS]; /* The digests of entries that are in their journals. */
};

static struct thread_context *thread_of(const struct journal_entry *entry)
{
    return entry->traffic->backends->thread;
}

static struct blocks *blocks_of(const struct journal_entry *entry)
{
    return &thread_of(entry)->loop.blocks;
}

/* What the worker remembers */

static struct cursor *find_cursor(struct segments *segments, const struct journal_entry *entry,
                                  uint64_t fleet)
{
    if (segments->memory == NULL)
        segments->memory = memory_zeroed(1, sizeof *segments->memory);
    uint64_t numbers[] = {fleet, entry->absent->id, entry->place->id};
    struct slice key = {(const char *)numbers, sizeof numbers};
    uint64_t hash = hash_of(HASH_XXH3, key);
    struct table_entry *found = table_find(&segments->memory->cursors, key, hash);
    if (found != NULL)
        return CONTAINER_OF(found, struct cursor, entry);
    struct cursor *cursor = memory_zeroed(1, sizeof *cursor);
    key.data = memcpy(cursor->key, numbers, sizeof numbers);
    cursor->entry = (struct table_entry){NULL, key, hash};
    table_add(&segments->memory->cursors, &cursor->entry);
    return cursor;
}

static uint64_t *known_slot(const struct segments *segments, const struct journal_entry *entry)
{
    return &segments->memory->known[entry->digest % REMEMBERED_HINTS];
}

void segments_free(struct segments *segments)
{
    if (segments->memory == NULL)
        return;
    ARRAY_EACH (bucket, segments->memory->cursors.buckets, TABLE_BUCKETS) {
        for (struct table_entry *entry = *bucket, *next; entry != NULL; entry = next) {
            next = entry->next;
            free(CONTAINER_OF(entry, struct cursor, entry));
        }
    }
    free(segments->memory);
    segments->memory = NULL;
}

/* Messages */

void segments_send(struct journal_entry *entry, struct message *message, message_callback *done)
{
    entry->traffic->outstanding++;
    backends_send(entry->traffic->backends, entry->place, message, done, entry);
}

void segments_on_done(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct journal_entry *entry = message->context;
    struct hint_traffic *traffic = entry->traffic;
    if (outcome != OUTCOME_ANSWERED) {
        traffic->lost_place = entry->place;
        /* The segment may not exist, or the index not list it. */
        if (entry->cursor != NULL)
            entry->cursor->room = 0;
    }
    if (--traffic->outstanding == 0)
        loop_defer(&thread_of(entry)->loop, &traffic->task);
}

/* Giving a journal up */

/* No sweep will find a segment that no index lists, and under -M no eviction would remove it. */
static void expire_segment(struct journal_entry *entry, uint64_t segment)
{
    segments_send(entry,
                  own_classic(blocks_of(entry), VERB_TOUCH, FLEET_KEY("segment", segment),
                              SPENT_JOURNAL_SECONDS, 0),
                  segments_on_done);
}

static void on_last_index(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct slice index = reply_value_if_hit(reply);
    journal_take_index_token(&index);
    for (uint64_t segment; journal_take_segment(&index, &segment);)
        expire_segment(message->context, segment);
    segments_on_done(message, outcome, reply);
}

static void delete_index(struct journal_entry *entry)
{
    struct fleet_key index = fleet_key("index", entry->outage);
    segments_send(entry, own_classic(blocks_of(entry), VERB_GET, slice_of(index.text), 0, 0),
                  on_last_index);
    segments_send(entry, own_delete(blocks_of(entry), slice_of(index.text)), segments_on_done);
}

/* Storing */

static void on_index_renewed(struct message *message, enum outcome outcome,
                             const struct reply *reply)
{
    struct journal_entry *entry = message->context;
    entry->cursor->renews_index = false;
    segments_on_done(message, outcome, reply);
}

/* extstore refuses to append to an item that it has moved to disk, until that is stored anew. */
static void on_index_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct journal_entry *entry = message->context;
    entry->cursor->renews_index = reply != NULL && reply->kind == REPLY_VALUE;
    if (entry->cursor->renews_index)
        segments_send(entry,
                      own_store(blocks_of(entry), VERB_CAS, message->key, JOURNAL_SECONDS,
                                cas_in_reply(reply), item_from_reply(reply, 0).value),
                      on_index_renewed);
    segments_on_done(message, outcome, reply);
}

/* After a refusal, the hints of that segment that are still under way go to a new one. */
static void on_stored(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct journal_entry *entry = message->context;
    struct cursor *cursor = entry->cursor;
    bool is_refused = reply != NULL && reply->kind != REPLY_STORED;
    bool is_unlisted = is_refused && slice_equal(message->key, FLEET_KEY("index", entry->outage));
    if (is_unlisted)
        expire_segment(entry, entry->segment);
    if (is_refused && cursor->outage == entry->outage && cursor->refusals == entry->refusals) {
        cursor->refusals++;
        cursor->room = 0;
        cursor->vain_retries += !cursor->renews_index;
        cursor->is_broken |= cursor->vain_retries >= MOST_REFUSALS;
        if (is_unlisted && !cursor->renews_index) {
            cursor->renews_index = true;
            segments_send(entry, own_classic(blocks_of(entry), VERB_GETS, message->key, 0, 0),
                          on_index_read);
        }
    }
    segments_on_done(message, outcome, reply);
}

static void store(struct journal_entry *entry, enum verb verb, struct slice key, struct slice value)
{
    segments_send(entry, own_store(blocks_of(entry), verb, key, JOURNAL_SECONDS, 0, value),
                  on_stored);
}

static void begin_segment(struct segments *segments, struct journal_entry *entry,
                          struct slice first)
{
    struct thread_context *thread = thread_of(entry);
    uint64_t unique[] = {thread->cluster->seed, thread->index, ++segments->begun};
    uint64_t segment = hash_of(HASH_XXH3, (struct slice){(const char *)unique, sizeof unique});
    char name[SEGMENT_NAME_LENGTH + 3];
    entry->segment = entry->cursor->segment = segment;
    entry->cursor->room = SHORTEST_SEGMENT << (segment % SEGMENT_SIZES);
    store(entry, VERB_ADD, FLEET_KEY("segment", segment), first);
    store(entry, VERB_APPEND, FLEET_KEY("index", entry->outage),
          slice_between(name, journal_put_segment(name, segment)));
}

static void append_key(struct segments *segments, struct journal_entry *entry,
                       struct journal_order order)
{
    struct cursor *cursor = entry->cursor;
    char bytes[KEY_MAX_LENGTH + 3];
    struct slice text = slice_between(bytes, journal_put_hint(bytes, order.key));
    counters_increment(thread_of(entry)->counters, COUNTER_HINTS_JOURNALLED);
    if (++cursor->hints > order.most_hints)
        cursor->is_broken = true;
    if (cursor->room < text.length) {
        begin_segment(segments, entry, text);
    } else {
        cursor->room -= text.length - 2;
        store(entry, VERB_APPEND, FLEET_KEY("segment", cursor->segment), text);
    }
}

void segments_append(struct segments *segments, struct journal_entry *entry,
                     struct journal_order order)
{
    struct cursor *cursor = entry->cursor = find_cursor(segments, entry, order.fleet);
    if (cursor->outage != order.outage) {
        cursor->outage = order.outage;
        cursor->room = cursor->hints = cursor->vain_retries = 0;
        cursor->is_broken = cursor->is_deleted = false;
    }
    entry->outage = order.outage;
    entry->digest = cluster_hash(thread_of(entry)->cluster, order.key) +
                    hash_mix(order.outage + entry->place->id);
    entry->refusals = cursor->refusals;
    entry->deletes_index = cursor->is_broken && !cursor->is_deleted;
    if (entry->deletes_index)
        delete_index(entry);
    else if (!cursor->is_broken && *known_slot(segments, entry) != entry->digest)
        append_key(segments, entry, order);
}

bool segments_confirm(struct segments *segments, struct journal_entry *entry)
{
    struct cursor *cursor = entry->cursor;
    if (cursor->outage != entry->outage)
        return false;
    cursor->is_deleted |= entry->deletes_index;
    if (cursor->is_broken ? !cursor->is_deleted : cursor->refusals != entry->refusals)
        return false;
    *known_slot(segments, entry) = entry->digest;
    cursor->vain_retries = 0;
    return true;
}
