#include "replication/quorum.h"

#include "backend/passage.h"

#define LARGEST_BATCH 256
#define MOST_KEYS_WITH_EARLY_REPLIES 4096

void quorum_keep_reply(struct blocks *blocks, struct pending_write *write,
                       const struct reply *reply)
{
    char *copy = blocks_take(blocks, reply->length);
    slice_put(copy, reply_bytes(reply));
    write->reply =
        (struct reply){reply->kind, {copy, reply->line.length}, {copy, 0}, reply->length};
}

void quorum_forget_reply(struct blocks *blocks, struct pending_write *write)
{
    if (write->reply.length > 0)
        blocks_give(blocks, (char *)write->reply.line.data, write->reply.length);
    write->reply = (struct reply){0};
}

void quorum_finish(struct blocks *blocks, struct pending_write *write, enum outcome outcome)
{
    bool has_reply = outcome == OUTCOME_ANSWERED && write->reply.length > 0;
    list_remove(&write->node);
    message_finish(blocks, write->message, outcome, has_reply ? &write->reply : NULL);
    quorum_forget_reply(blocks, write);
    blocks_give(blocks, write, sizeof *write);
}

/* Counts the replicas that are live and have nothing left to answer. */
static bool has_quorum(const struct holders *holders)
{
    size_t count = 0;
    HOLDERS_EACH (holder, holders)
        count += holder->is_live && holder->role != ROLE_LEFTOVER && holder->unanswered == 0 &&
                 !holder->has_refused;
    return count >= holders->pool->write_quorum;
}

/* Whether a refill should try the key again, since something that will pass has hindered it. */
static bool is_refill_hindered(const struct write_batch *batch, const struct dump_entry *dumped)
{
    HOLDERS_EACH (holder, &batch->lock.holders) {
        if (holder->role == ROLE_REPLICA && !holder->is_live &&
            (!batch->leaves_item || holder->server == dumped->target ||
             holder->server->fill.is_target))
            return true;
    }
    return batch->copies.is_barred;
}

void quorum_reply(struct write_batch *batch)
{
    const struct holders *holders = &batch->lock.holders;
    bool has_enough = has_quorum(holders);
    bool outdates_item = batch->has_written || batch_has_any(batch, message_invalidates);
    if (outdates_item && (batch->journalling.has_failed || !journal_is_needed(holders)))
        holders_leave_hints(holders, batch->lock.key);
    LIST_EACH (node, &batch->writes) {
        struct pending_write *write = pending_at(node);
        bool has_failed = write->reply.length > 0 && reply_is(&write->reply, REPLY_ERRORS);
        bool is_short = (write->message->traits & TRAIT_WRITES) && !has_enough && !has_failed;
        bool is_unjournalled =
            (write->message->traits & TRAIT_WRITES) && batch->journalling.has_failed;
        bool is_hindered = write->dumped.is_refill && is_refill_hindered(batch, &write->dumped);
        bool is_refused = write->dumped.is_refill && batch->copies.is_refused;
        quorum_finish(&batch->thread->loop.blocks, write,
                      holders->primary == NULL ? OUTCOME_NO_SERVER
                      : is_hindered            ? OUTCOME_DECLINED
                      : is_refused             ? OUTCOME_NO_QUORUM
                      : is_unjournalled        ? OUTCOME_UNKNOWN
                      : is_short               ? OUTCOME_NO_QUORUM
                                               : OUTCOME_ANSWERED);
    }
}

/* The slower replicas' writes pile up behind early replies, so there is a limit to those. */
bool quorum_allows_early_reply(const struct write_batch *batch)
{
    const struct holders *holders = &batch->lock.holders;
    return holders->pool->write_quorum != QUORUM_ALL && batch->state == BATCH_SPREADING &&
           !batch->has_diverged && !journal_is_needed(holders) && batch->has_writers &&
           !batch->must_abort && batch->home == holders->primary &&
           key_lock_is_exclusive(&batch->lock) && holders->primary->unanswered == 0 &&
           !holders->may_be_elsewhere && has_quorum(holders) &&
           *batch->key_count < MOST_KEYS_WITH_EARLY_REPLIES &&
           thread_spare_memory(batch->thread) > batch->thread->settings->max_buffer_memory / 2;
}

static bool can_serve(const struct holders *holders, uint8_t traits)
{
    bool is_suspect = holders->primary != NULL && holders->primary->is_suspect;
    return ((traits & TRAIT_WRITES) || holders_have_live_replica(holders)) &&
           (!is_suspect || (traits & TRAIT_OVERWRITES));
}

/*
 * A command that some holder does not know must not decide where the others run. Reads share a
 * batch all the same, since a hot key's would queue up otherwise: the batch then needs only what
 * all of them do, and one that its home does not know runs on the primary.
 */
static bool fits_batch(const struct write_batch *batch, const struct message *message)
{
    if (list_is_empty(&batch->writes) || message->needs == batch->needs)
        return true;
    HOLDERS_EACH (holder, &batch->lock.holders) {
        if (holder->is_live && !server_has(holder->server, batch->needs ^ message->needs))
            return false;
    }
    return true;
}

void quorum_admit(struct write_batch *batch)
{
    size_t count = 0;
    LIST_EACH (node, batch->waiting) {
        struct pending_write *write = pending_at(node);
        if (message_is_conditional(write->message) &&
            passage_of(batch->journalling.journal, &batch->lock.holders) != PASSAGE_ALLOWED)
            continue;
        bool fits = fits_batch(batch, write->message);
        bool only_reads = !batch->has_writers && !pending_writes(write);
        if (count++ == LARGEST_BATCH || !(fits || only_reads))
            return;
        bool is_short =
            (write->message->traits & TRAIT_WRITES) && !has_quorum(&batch->lock.holders);
        if (is_short || !can_serve(&batch->lock.holders, write->message->traits)) {
            quorum_finish(&batch->thread->loop.blocks, write,
                          is_short ? OUTCOME_NO_QUORUM : OUTCOME_NO_SERVER);
            continue;
        }
        list_remove(&write->node);
        list_append(&batch->writes, &write->node);
        write->batch = batch;
        if (write->dumped.server != NULL || write->dumped.is_refill)
            batch->copies.dumped = write->dumped;
        batch->needs =
            fits ? batch->needs | write->message->needs : batch->needs & write->message->needs;
        batch->has_writers |= (write->message->traits & TRAIT_WRITES) != 0;
    }
}
