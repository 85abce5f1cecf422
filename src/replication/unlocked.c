#include "replication/unlocked.h"

#include "backend/own_commands.h"
#include "replication/fanout.h"

static void on_rival_sought(struct message *message, enum outcome outcome,
                            const struct reply *reply)
{
    struct write_batch *batch = message->context;
    if (reply != NULL)
        batch->lock.may_have_rival = batch->lock.has_had_rival = true;
    fanout_count_reply(batch, message, outcome);
}

static void seek_rival(struct write_batch *batch)
{
    struct key_lock *lock = &batch->lock;
    lock->may_have_rival = false;
    ARRAY_EACH (item, lock->items, lock->item_count) {
        if (item->state != LOCK_REFUSED)
            continue;
        /* A server that has failed since can no longer say that there was none. */
        if (holders_get(&lock->holders, item->server)->is_live)
            fanout_send(batch, item->server, key_lock_query(lock), on_rival_sought);
        else
            lock->has_had_rival = true;
    }
}

static void on_deleted_again(struct message *message, enum outcome outcome,
                             const struct reply *reply)
{
    struct write_batch *batch = message->context;
    if (reply != NULL && !reply_is(reply, REPLIES_WITHOUT_CHANGE | REPLY_ERRORS))
        batch->lock.may_have_rival = batch->lock.has_had_rival = true;
    fanout_count_reply(batch, message, outcome);
}

/*
 * A rival may have copied the old item anywhere, so afterwards the key is deleted everywhere. While
 * that finds an item, the next rival may be copying it.
 */
void unlocked_outwait_rival(struct write_batch *batch)
{
    if (batch->lock.may_have_rival) {
        seek_rival(batch);
    } else if (batch->lock.has_had_rival) {
        batch->lock.has_had_rival = false;
        fanout_delete_everywhere(batch, on_deleted_again);
    } else {
        batch_enter(batch, BATCH_CLEANING);
    }
}

/* A rival that comes and goes unseen can fetch the item back from whichever has it longest. */
static void delete_elsewhere(struct write_batch *batch)
{
    batch->lock.has_had_rival = true;
    HOLDERS_EACH (holder, &batch->lock.holders) {
        if (holder->is_live && holder != batch->home &&
            !server_is_same(holder->server, batch->home->server))
            fanout_delete(batch, holder);
    }
}

void unlocked_follow_commands(struct write_batch *batch)
{
    if (batch_has_any(batch, message_deletes))
        delete_elsewhere(batch);
    seek_rival(batch);
}
