#include "replication/fanout.h"

#include "backend/own_commands.h"
#include "replication/quorum.h"

void fanout_send(struct write_batch *batch, struct server *server, struct message *message,
                 message_callback *done)
{
    batch->outstanding++;
    holders_get(&batch->lock.holders, server)->unanswered++;
    backends_send(batch->lock.backends, server, message, done,
                  message->context != NULL ? message->context : batch);
}

static uint32_t lifetime_on_stand_ins(const struct write_batch *batch)
{
    if (batch->journalling.write != NULL)
        return journal_lifetime(batch->journalling.write);
    return batch->journalling.has_failed
               ? 1
               : (uint32_t)(batch->lock.holders.pool->failover_ttl / SECOND_MS);
}

void fanout_write(struct write_batch *batch, const struct holder *holder, struct message *message,
                  message_callback *done)
{
    if (holder->role == ROLE_STAND_IN && (message->traits & TRAIT_WRITES))
        message->lifetime_cap = lifetime_on_stand_ins(batch);
    uint64_t last = key_lock_last_sending(&batch->lock);
    if (message->send_by == 0 || (int32_t)(message->send_by - (uint32_t)last) > 0)
        message->send_by = (uint32_t)last | 1;
    fanout_send(batch, holder->server, message, done);
}

void fanout_delete(struct write_batch *batch, const struct holder *holder)
{
    fanout_send(batch, holder->server, own_delete(&batch->thread->loop.blocks, batch->lock.key),
                fanout_on_done);
}

void fanout_delete_everywhere(struct write_batch *batch, message_callback *done)
{
    HOLDERS_EACH (holder, &batch->lock.holders) {
        if (holder->is_live)
            fanout_send(batch, holder->server,
                        own_delete(&batch->thread->loop.blocks, batch->lock.key), done);
    }
}

/*
 * If the home is lost under conditional commands, nobody is told that they have run, so its item
 * stays valid. It may be the only one, and the other replicas are brought in line when it returns.
 */
static void note_unknown_item(struct write_batch *batch, const struct holder *holder)
{
    const struct pool_config *pool = batch->lock.holders.pool;
    bool stays_valid = holder == batch->home && holder->role != ROLE_STAND_IN &&
                       !list_is_empty(&batch->writes) && !batch_has_any(batch, message_invalidates);
    if (stays_valid && pool_refills(pool))
        fill_add_to_backlog(&holder->server->fill, batch->lock.key);
    else if (!stays_valid || pool->replicas > 1)
        backends_hint_if_out(batch->lock.backends, holder->server, batch->lock.key, NULL);
}

void fanout_note_loss(struct write_batch *batch, struct holder *holder)
{
    struct backends *backends = batch->lock.backends;
    if (batch->has_written)
        note_unknown_item(batch, holder);
    else if (batch_has_any(batch, message_invalidates))
        backends_hint_if_out(backends, holder->server, batch->lock.key, NULL);
    if (holder == batch->lock.holders.primary || holder == batch->home)
        batch->must_abort = true;
    /* A server that a reload has just dropped needs nothing but that hint. */
    else if (backends_find(backends, holder->server) != NULL)
        batch->must_regroup = holder->has_refused = true;
}

void fanout_count_done(struct write_batch *batch)
{
    if (--batch->outstanding == 0)
        loop_defer(&batch->thread->loop, &batch->task);
}

void fanout_count_reply(struct write_batch *batch, const struct message *message,
                        enum outcome outcome)
{
    struct holder *holder = holders_get(&batch->lock.holders, message->server);
    holder->unanswered--;
    if (outcome != OUTCOME_ANSWERED)
        fanout_note_loss(batch, holder);
    fanout_count_done(batch);
    if (batch->outstanding > 0 && !list_is_empty(&batch->writes) &&
        quorum_allows_early_reply(batch))
        quorum_reply(batch);
}

void fanout_on_done(struct message *message, enum outcome outcome, const struct reply *reply)
{
    fanout_count_reply(message->context, message, outcome);
}

/* A server that is out of memory may keep the old item. */
void fanout_on_replicated(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct write_batch *batch = message->context;
    if (reply != NULL && reply_is(reply, REPLY_ERRORS) && batch->has_writers) {
        struct holder *holder = holders_get(&batch->lock.holders, message->server);
        holder->has_refused = true;
        fanout_delete(batch, holder);
    }
    fanout_count_reply(batch, message, outcome);
}
