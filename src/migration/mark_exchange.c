#include "migration/mark_exchange.h"

#include "backend/own_commands.h"
#include "backend/sync_connection.h"
#include "protocol/cas.h"

#define MOST_ATTEMPTS 4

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

struct storing {
    enum mark_status status;
    bool may_store;
    bool has_lost_race; /* The sign of a backlog may have been added since the mark was read. */
    uint64_t cas;
};

static void on_reread(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct storing *storing = message->context;
    storing->may_store = is_hit(reply) && fill_mark_parse(reply).ring != 0;
    storing->cas = storing->may_store ? cas_in_reply(reply) : 0;
}

static void on_stored(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct storing *storing = message->context;
    storing->has_lost_race = reply != NULL && reply->kind == REPLY_EXISTS;
    if (reply != NULL && (reply->kind == REPLY_STORED || reply_is(reply, REPLY_ERRORS)))
        storing->status = reply->kind == REPLY_STORED ? MARK_STORED : MARK_REFUSED;
}

static struct storing try_storing(struct sync_connection *sync, struct slice key,
                                  enum mark_condition condition, struct slice value)
{
    struct storing storing = {MARK_NOT_STORED, .may_store = condition != MARK_IF_UNDER_WAY};
    if (!storing.may_store) {
        sync_send(sync, own_classic(&sync->loop.blocks, VERB_GETS, key, 0, 0), on_reread, &storing);
        sync_wait(sync);
    }
    enum verb verb = condition == MARK_IF_MISSING ? VERB_ADD
                     : storing.cas != 0           ? VERB_CAS
                                                  : VERB_REPLACE;
    if (storing.may_store) {
        sync_send(sync, own_store(&sync->loop.blocks, verb, key, 0, storing.cas, value), on_stored,
                  &storing);
        sync_wait(sync);
    }
    return storing;
}

enum mark_status mark_store(const struct topology_server *entry, const _Atomic bool *cancelled,
                            enum mark_condition condition, const struct fill_mark *mark)
{
    struct fill_key key = fill_mark_key(pool_mark_owner(entry->refill_pool));
    char text[FILL_MARK_LIMIT];
    struct storing storing = {MARK_NOT_STORED};
    struct sync_connection sync;
    bool goes_on = sync_open(&sync, entry->server, pool_patience(entry->pool), cancelled);
    for (int attempt = 0; goes_on && attempt < MOST_ATTEMPTS; attempt++) {
        storing = try_storing(&sync, slice_of(key.text), condition, fill_mark_put(text, mark));
        goes_on = storing.has_lost_race;
    }
    sync_close(&sync);
    return storing.status;
}
