#include "proxy/hot_cache.h"

#include "protocol/item.h"
#include "protocol/meta.h"
#include "proxy/step.h"

/* A delayed flush_all fires up to two seconds early, and hides writes for one after. */
#define FLUSH_MARGIN_SECONDS 3

enum copy_state {
    COPY_FETCHING,
    COPY_HIT,
    COPY_MISS,
    COPY_UNCACHEABLE, /* so it is not fetched again for a while */
};

struct copy {
    struct table_entry entry;
    struct list node; /* in the worker's list, while it is in the table */
    struct worker *worker;
    enum copy_state state;
    uint64_t version;    /* of everything that could outdate it */
    uint64_t fetched_at; /* milliseconds */
    uint64_t expires_at;
    size_t next_holder;
    struct list riders;
    struct reply reply; /* as to a get; its bytes are a block */
    size_t block_size;
    struct item item; /* points into that */
    char key[KEY_MAX_LENGTH];
};

bool hot_cache_suits(const struct message *message)
{
    if (message->verb != VERB_META_GET)
        return message->verb == VERB_GET;
    struct slice flags = message_command(message).arguments;
    for (struct slice flag; (flag = token_next(&flags)).length > 0;) {
        if (strchr("vfskOq", flag.data[0]) == NULL)
            return false;
    }
    return true;
}

bool hot_cache_can_stand_for(const struct holder *primary, const struct message *message)
{
    return primary != NULL && !primary->may_be_outdated &&
           server_has(primary->server,
                      message->verb == VERB_GET ? FEATURE_META : FEATURE_MISS_ECHO);
}

static _Atomic uint32_t *write_counter(struct worker *worker, uint64_t hash)
{
    return &worker->commons->write_counters[hash % WRITE_COUNTERS];
}

void hot_cache_note_write(struct worker *worker, struct slice key)
{
    ++*write_counter(worker, commons_hash(worker->commons, key));
}

/* None of the parts ever falls. */
static uint64_t version_of(struct worker *worker, uint64_t hash)
{
    return worker->topology->version + worker->commons->flushes + *write_counter(worker, hash);
}

static void count_bytes(struct worker *worker, size_t bytes)
{
    counter_add(&worker->counters->hot_cache_bytes, bytes);
}

/* One that is being fetched lives on, unlisted, for the riders that it has. */
static void drop(struct copy *copy)
{
    struct worker *worker = copy->worker;
    if (list_is_linked(&copy->node))
        table_remove(&worker->copies, &copy->entry);
    list_remove(&copy->node);
    if (copy->state == COPY_FETCHING)
        return;
    count_bytes(worker, -(sizeof *copy + copy->block_size));
    if (copy->block_size > 0)
        blocks_give(&worker->loop.blocks, (char *)copy->reply.line.data, copy->block_size);
    blocks_give(&worker->loop.blocks, copy, sizeof *copy);
}

static void serve(struct copy *copy, struct rider *rider)
{
    /* A fetch can be slow enough for a read to join it after the item has expired. */
    if (copy->state == COPY_UNCACHEABLE || rider->since > copy->expires_at) {
        rider->done(rider, OUTCOME_DECLINED, NULL);
    } else if (rider->message->verb == VERB_GET) {
        rider->done(rider, OUTCOME_DONE, copy->state == COPY_HIT ? &copy->reply : NULL);
    } else {
        struct blocks *blocks = &copy->worker->loop.blocks;
        struct command command = message_command(rider->message);
        size_t size = ITEM_LINE_LIMIT + copy->item.value.length;
        char *bytes = blocks_take(blocks, size);
        struct reply reply =
            item_put_meta_reply(bytes, &command, copy->state == COPY_HIT ? &copy->item : NULL);
        rider->done(rider, OUTCOME_DONE, &reply);
        blocks_give(blocks, bytes, size);
    }
}

/* Fetching */

static bool is_over_budget(const struct worker *worker)
{
    const struct proxy_config *settings = worker->settings;
    uint64_t quarter = settings->max_buffer_memory / 4;
    uint64_t budget = settings->hot_cache_size < quarter ? settings->hot_cache_size : quarter;
    return worker->counters->hot_cache_bytes > budget / worker->commons->worker_count;
}

static void conclude(struct copy *copy, enum copy_state state, bool keeps)
{
    copy->state = state;
    LIST_EACH (node, &copy->riders) {
        list_remove(node);
        serve(copy, rider_at(node));
    }
    if (!keeps || !list_is_linked(&copy->node) || is_over_budget(copy->worker))
        drop(copy);
}

static void keep_item(struct copy *copy, const struct item *item)
{
    copy->block_size = ITEM_LINE_LIMIT + item->value.length;
    count_bytes(copy->worker, copy->block_size);
    copy->reply = item_put_reply(blocks_take(&copy->worker->loop.blocks, copy->block_size),
                                 copy->entry.key, item);
    copy->item = *item;
    copy->item.value = slice_after(reply_bytes(&copy->reply), copy->reply.line.length + 2);
    /* The last second that memcached reports may be over at any moment. */
    int64_t seconds = lifetime_remaining(item->exptime, time(NULL)) - 1;
    uint64_t end = copy->fetched_at + (uint64_t)(seconds > 0 ? seconds : 0) * SECOND_MS;
    if (item->exptime != 0 && end < copy->expires_at)
        copy->expires_at = end;
}

static void fetch(struct copy *copy);

static void on_fetched(const struct step *step, const struct reply *reply)
{
    struct copy *copy = step->sender.context;
    bool is_primary = step->sender.subject != NULL;
    step_give_back_win(copy->worker, step, reply);
    if (reply != NULL && reply->kind == REPLY_META_MISS) {
        fetch(copy);
    } else if (reply == NULL || reply->kind != REPLY_META_VALUE || !is_primary) {
        conclude(copy, COPY_UNCACHEABLE, reply != NULL && is_primary);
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

/* An item that is anywhere but on the primary is left to the ordinary way, which moves it. */
static void fetch(struct copy *copy)
{
    struct worker *worker = copy->worker;
    struct holders holders;
    holders_find(&holders, worker->topology, copy->entry.key, worker);
    bool has_asked = copy->next_holder > 0;
    while (copy->next_holder < holders.count) {
        const struct holder *holder = &holders.list[copy->next_holder++];
        if (holder->is_live && !holder->is_suspect && holder->role != ROLE_LEFTOVER) {
            step_send(
                worker, holder->server,
                (struct step_sender){on_fetched, copy, holder == holders.primary ? copy : NULL},
                step_meta(worker, VERB_META_GET, copy->entry.key, "v f t c k"));
            return;
        }
    }
    bool is_certain =
        has_asked && !holders.is_elsewhere && copy->version == version_of(worker, copy->entry.hash);
    conclude(copy, is_certain ? COPY_MISS : COPY_UNCACHEABLE, is_certain);
}

static struct copy *create(struct worker *worker, struct slice key, uint64_t hash, uint64_t now)
{
    struct copy *copy = blocks_take(&worker->loop.blocks, sizeof *copy);
    *copy = (struct copy){
        .worker = worker,
        .version = version_of(worker, hash),
        .fetched_at = now,
        .expires_at = now + topology_pool_of(worker->topology, key)->hot_cache_ttl,
    };
    copy->entry =
        (struct table_entry){NULL, slice_between(copy->key, slice_put(copy->key, key)), hash};
    list_init(&copy->riders);
    table_add(&worker->copies, &copy->entry);
    list_append(&worker->copy_list, &copy->node);
    count_bytes(worker, sizeof *copy);
    return copy;
}

static bool is_good(const struct copy *copy, uint64_t now)
{
    return now < copy->expires_at && copy->version == version_of(copy->worker, copy->entry.hash);
}

static bool is_flush_near(const struct worker *worker, struct slice key)
{
    int64_t due = worker->commons->flush_due;
    uint64_t ttl = topology_pool_of(worker->topology, key)->hot_cache_ttl;
    return due != 0 && time(NULL) <= due + FLUSH_MARGIN_SECONDS + (int64_t)(ttl / SECOND_MS) &&
           time(NULL) >= due - FLUSH_MARGIN_SECONDS;
}

bool hot_cache_take(struct worker *worker, struct rider *rider)
{
    struct slice key = rider->message->key;
    if (worker->commons->flushing > 0 || is_flush_near(worker, key))
        return false;
    uint64_t hash = commons_hash(worker->commons, key), now = clock_milliseconds();
    rider->since = now;
    struct table_entry *entry = table_find(&worker->copies, key, hash);
    struct copy *copy = entry != NULL ? CONTAINER_OF(entry, struct copy, entry) : NULL;
    if (copy != NULL && is_good(copy, now)) {
        if (copy->state == COPY_UNCACHEABLE)
            return false;
        worker_count(worker, copy->state == COPY_FETCHING ? COUNTER_HOT_MERGED : COUNTER_HOT_HITS);
        if (copy->state == COPY_FETCHING)
            list_append(&copy->riders, &rider->node);
        else
            serve(copy, rider);
        return true;
    }
    if (copy != NULL)
        drop(copy);
    /* A worker that has not yet heard of the cache would not count its writes. */
    if (!commons_is_settled(worker->commons, worker->topology->version))
        return false;
    worker_count(worker, COUNTER_HOT_FETCHES);
    copy = create(worker, key, hash, now);
    list_append(&copy->riders, &rider->node);
    fetch(copy);
    return true;
}

void hot_cache_keep_house(struct worker *worker)
{
    uint64_t now = clock_milliseconds();
    LIST_EACH (node, &worker->copy_list) {
        struct copy *copy = CONTAINER_OF(node, struct copy, node);
        if (worker->loop.stopping || !is_good(copy, now) ||
            !hot_keys_is_hot(&worker->hot_keys, copy->entry.hash))
            drop(copy);
    }
}
