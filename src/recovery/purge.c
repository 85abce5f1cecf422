#include "recovery/purge.h"

#include <stdlib.h>

#include "backend/dump_reader.h"
#include "backend/own_commands.h"
#include "backend/sync_connection.h"
#include "base/memory.h"
#include "base/threads.h"
#include "protocol/cas.h"

#define LONGEST_LIST (8 * MIB)
#define KEYS_AT_ONCE 512
/* An item that has survived a flush is caught by one in a later second of the server's clock. */
#define FLUSH_SPACING_MS (2 * SECOND_MS)
#define NAP_MS 20

struct purge {
    struct purge_order order;
    pthread_t thread;
    bool has_thread;
    _Atomic bool is_cancelled;

    struct purge_result result; /* This and the rest belong to the thread while that runs. */
    struct sync_connection sync;
    uint64_t mark_cas; /* Items above it stay. It is 0 if none does. */
    char *list;        /* Each entry is a CAS value, the key's length in one byte, and the key. */
    size_t length;
    size_t capacity;
    bool is_cut_short;
    bool is_refused;
};

static struct blocks *blocks_of(struct purge *purge)
{
    return &purge->sync.loop.blocks;
}

static enum purge_status await_replies(struct purge *purge)
{
    if (sync_wait(&purge->sync))
        return PURGE_DONE;
    purge->result.problem = purge->sync.problem;
    return PURGE_FAILED;
}

/* Flushing */

static void on_flushed(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct purge *purge = message->context;
    purge->result.has_flushed |= reply != NULL && reply->kind == REPLY_OK;
}

static enum purge_status flush(struct purge *purge)
{
    if (!server_has(purge->order.server, FEATURE_FLUSH))
        return PURGE_DONE;
    sync_send(&purge->sync, own_classic(blocks_of(purge), VERB_FLUSH_ALL, SLICE(""), 0, 0),
              on_flushed, purge);
    if (purge->order.claim.text[0] != '\0')
        sync_send(&purge->sync,
                  own_classic(blocks_of(purge), VERB_SET, slice_of(purge->order.claim.text),
                              purge->order.claim_seconds, 0),
                  NULL, NULL);
    return await_replies(purge);
}

static enum purge_status flush_again(struct purge *purge)
{
    for (uint64_t due = clock_milliseconds() + FLUSH_SPACING_MS; clock_milliseconds() < due;) {
        if (purge->is_cancelled)
            return PURGE_FAILED;
        nanosleep(&(struct timespec){.tv_nsec = NAP_MS * 1000000}, NULL);
    }
    return flush(purge);
}

/* Listing */

static void visit(void *context, const struct dumped_item *item, struct slice line)
{
    struct purge *purge = context;
    const struct quarantine *quarantine = purge->order.quarantine;
    bool is_new =
        purge->mark_cas != 0 && item->cas > purge->mark_cas && item->cas < CAS_COUNT_LIMIT;
    /* The hint to delete the mark of another server's outage may be among those that were lost. */
    bool is_mark =
        quarantine == NULL && slice_starts_with(item->key, SLICE(FLEET_KEY_PREFIX "mark:"));
    if (is_new || (slice_starts_with(item->key, SLICE(OWN_KEY_PREFIX)) && !is_mark) ||
        (quarantine != NULL && !quarantine_covers(quarantine, item->key)))
        return;
    size_t end = purge->length + sizeof item->cas + 1 + item->key.length;
    purge->is_cut_short |= end > LONGEST_LIST;
    if (purge->is_cut_short)
        return;
    if (end > purge->capacity) {
        purge->capacity = MAX(2 * purge->capacity, 16 * KIB);
        purge->list = memory_resize(purge->list, purge->capacity, 1);
    }
    char *out = mempcpy(purge->list + purge->length, &item->cas, sizeof item->cas);
    *out = (char)item->key.length;
    slice_put(out + 1, item->key);
    purge->length = end;
}

static bool keeps_waiting(void *purge)
{
    return !((struct purge *)purge)->is_cancelled;
}

static enum key_dump_status list_keys(struct purge *purge, bool walks_lru)
{
    struct server *server = purge->order.server;
    struct dump_reader reader = {server, walks_lru,     purge->order.timeout,
                                 visit,  keeps_waiting, purge};
    purge->length = 0;
    purge->is_cut_short = false;
    if (!server_has(server, FEATURE_FLUSH)) {
        problem_set(&purge->result.problem, "it is itself a proxy");
        return DUMP_FORBIDDEN;
    }
    enum key_dump_status status = dump_reader_run(&reader, &purge->result.problem);
    if (status == DUMP_COMPLETE || status == DUMP_FORBIDDEN)
        server_note_dump(server, status == DUMP_FORBIDDEN);
    return status;
}

/* Deleting */

static void on_deleted(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct purge *purge = message->context;
    if (reply == NULL || !reply_is(reply, REPLY_ERRORS))
        purge->result.deleted += reply != NULL;
    else if (message->verb == VERB_CAS)
        sync_send(&purge->sync, own_delete(blocks_of(purge), message->key), on_deleted, purge);
    else
        purge->is_refused = !problem_set(&purge->result.problem, "it refuses to delete a key");
}

/* A key that has been written since it was listed keeps its new item. */
static enum purge_status delete_listed(struct purge *purge)
{
    for (size_t offset = 0, count = 1; offset < purge->length; count++) {
        uint64_t cas;
        memcpy(&cas, purge->list + offset, sizeof cas);
        const char *length = purge->list + offset + sizeof cas;
        struct slice key = {length + 1, (unsigned char)*length};
        offset += sizeof cas + 1 + key.length;
        sync_send(&purge->sync,
                  own_delete_if(blocks_of(purge), key, purge->mark_cas != 0 ? cas : 0,
                                purge->order.server),
                  on_deleted, purge);
        if ((count % KEYS_AT_ONCE == 0 || offset == purge->length) &&
            (await_replies(purge) != PURGE_DONE || purge->is_refused))
            return PURGE_FAILED;
    }
    return PURGE_DONE;
}

static enum purge_status scan(struct purge *purge)
{
    bool walks_lru = !server_has(purge->order.server, FEATURE_HASH_DUMP);
    for (unsigned walks = 0; walks < (walks_lru ? LRU_WALKS : 1);) {
        enum key_dump_status status = list_keys(purge, walks_lru);
        if (status == DUMP_NO_HASH_WALK && !walks_lru) {
            walks_lru = true;
            continue;
        }
        if (status == DUMP_FORBIDDEN)
            return PURGE_IMPOSSIBLE;
        if (status != DUMP_COMPLETE || delete_listed(purge) != PURGE_DONE)
            return PURGE_FAILED;
        walks += !purge->is_cut_short;
    }
    return PURGE_DONE;
}

/* The thread */

static void on_mark(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct purge *purge = message->context;
    purge->mark_cas = reply != NULL && reply->kind == REPLY_VALUE ? cas_in_reply(reply) : 0;
}

static enum purge_status remove_quarantined(struct purge *purge)
{
    uint64_t mark = purge->order.quarantine->mark;
    if (mark != 0)
        sync_send(&purge->sync, own_classic(blocks_of(purge), VERB_GETS, MARK_KEY(mark), 0, 0),
                  on_mark, purge);
    return await_replies(purge) == PURGE_DONE ? scan(purge) : PURGE_FAILED;
}

static enum purge_status remove_all(struct purge *purge)
{
    if (flush(purge) != PURGE_DONE)
        return PURGE_FAILED;
    if (purge->result.has_flushed && server_has(purge->order.server, FEATURE_EXACT_FLUSH))
        return PURGE_DONE;
    enum purge_status status = scan(purge);
    return status != PURGE_DONE && purge->result.has_flushed ? flush_again(purge) : status;
}

static void release(struct purge *purge)
{
    if (purge->has_thread)
        pthread_join(purge->thread, NULL);
    free(purge->list);
    quarantine_free(purge->order.quarantine);
    server_release(purge->order.server);
}

static void receive_end(void *payload)
{
    struct purge *purge = *(struct purge **)payload;
    const struct purge_order *order = &purge->order;
    if (!purge->is_cancelled) {
        counters_add(order->counters, COUNTER_KEYS_PURGED, purge->result.deleted);
        if (purge->result.has_flushed)
            server_note_flush(order->server);
        order->ended(order->context, &purge->result);
        release(purge);
    }
    free(purge);
}

static void *run(void *context)
{
    struct purge *purge = context;
    if (sync_open(&purge->sync, purge->order.server, purge->order.timeout, &purge->is_cancelled)) {
        purge->sync.connection.handshake.reuses_probes = true;
        purge->sync.connection.carries_batches = true;
        purge->result.status =
            purge->order.quarantine != NULL ? remove_quarantined(purge) : remove_all(purge);
    }
    sync_close(&purge->sync);
    /*
     * Its replicas have copies of those keys, which an attempt that was cut short may have deleted
     * already. And an inexact flush may have left its fill mark.
     */
    if (purge->result.status == PURGE_DONE || purge->result.deleted > 0 ||
        purge->result.has_flushed)
        purge->order.server->fill.must_unmark = true;
    loop_post(purge->order.loop, receive_end, &purge, sizeof(struct purge *));
    return NULL;
}

struct purge *purge_start(struct purge_order order)
{
    struct purge *purge = memory_zeroed(1, sizeof *purge);
    purge->order = order;
    purge->result = (struct purge_result){PURGE_FAILED, .problem = {"the proxy lacks resources"}};
    server_retain(order.server);
    purge->has_thread = threads_start(&purge->thread, run, purge) == 0;
    if (!purge->has_thread)
        loop_post(order.loop, receive_end, &purge, sizeof(struct purge *));
    return purge;
}

void purge_cancel(struct purge *purge)
{
    if (purge == NULL)
        return;
    purge->is_cancelled = true;
    release(purge);
}

const char *purge_method(const struct purge_result *result)
{
    return result->has_flushed ? "flushed" : "emptied key by key";
}
