#include "migration/mark_exchange.h"

#include "backend/own_commands.h"
#include "backend/sync_connection.h"

static bool is_hit(const struct reply *reply)
{
    return reply != NULL && reply->kind == REPLY_VALUE;
}

static void on_mark(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct found_mark *found = message->context;
    if (!is_hit(reply))
        return;
    found->exists = true;
    found->digest = hash_of(HASH_XXH3, slice_after(reply_bytes(reply), reply->line.length)) | 1;
    found->mark = fill_mark_parse(reply);
    struct slice done = {found->mark.done.data, MIN(found->mark.done.length, sizeof found->done)};
    found->mark.done = slice_between(found->done, slice_put(found->done, done));
}

static void on_sought(struct message *message, enum outcome outcome, const struct reply *reply)
{
    *(bool *)message->context = is_hit(reply);
}

bool mark_read(const struct topology_server *entry, const _Atomic bool *cancelled,
               struct found_mark *found)
{
    uint64_t owner = pool_mark_owner(entry->refill_pool);
    struct sync_connection sync;
    *found = (struct found_mark){0};
    if (!server_state_takes_requests(entry->server->state))
        return false;
    bool is_open = sync_open(&sync, entry->server, pool_patience(entry->pool), cancelled);
    if (is_open) {
        struct blocks *blocks = &sync.loop.blocks;
        sync_send(&sync, own_classic(blocks, VERB_GET, slice_of(fill_mark_key(owner).text), 0, 0),
                  on_mark, found);
        sync_send(&sync, own_classic(blocks, VERB_GET, slice_of(fill_lease_key(owner).text), 0, 0),
                  on_sought, &found->has_lease);
        sync_send(&sync,
                  own_classic(blocks, VERB_GET, slice_of(fill_backlog_key(owner).text), 0, 0),
                  on_sought, &found->has_backlog);
    }
    bool is_read = is_open && sync_wait(&sync);
    sync_close(&sync);
    return is_read;
}

static void on_stored(struct message *message, enum outcome outcome, const struct reply *reply)
{
    if (reply != NULL && reply->kind != REPLY_NOT_STORED)
        *(enum mark_status *)message->context =
            reply->kind == REPLY_STORED ? MARK_STORED : MARK_REFUSED;
}

enum mark_status mark_store(const struct topology_server *entry, const _Atomic bool *cancelled,
                            enum verb verb, const struct fill_mark *mark)
{
    struct fill_key key = fill_mark_key(pool_mark_owner(entry->refill_pool));
    char text[FILL_MARK_LIMIT];
    enum mark_status status = MARK_NOT_STORED;
    struct sync_connection sync;
    if (sync_open(&sync, entry->server, pool_patience(entry->pool), cancelled)) {
        sync_send(
            &sync,
            own_store(&sync.loop.blocks, verb, slice_of(key.text), 0, 0, fill_mark_put(text, mark)),
            on_stored, &status);
        sync_wait(&sync);
    }
    sync_close(&sync);
    return status;
}
