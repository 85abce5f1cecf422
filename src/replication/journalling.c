#include "replication/journalling.h"

#include "replication/fanout.h"

#define MOST_RERUNS 4

static bool passes_over_lock(const struct write_batch *batch)
{
    return batch->lock.holders.primary != batch->lock.holders.list;
}

void journalling_stop(struct write_batch *batch)
{
    if (batch->journalling.write != NULL)
        journal_end(batch->journalling.write);
    batch->journalling.write = NULL;
}

/* A stand-in may well have failed along with the server that it replaces, as in a whole zone. */
static void note_failure(struct write_batch *batch)
{
    const struct server *place = journal_lost_place(batch->journalling.write);
    if (place != NULL)
        fanout_note_loss(batch, holders_get(&batch->lock.holders, place));
    batch->journalling.has_failed = !batch->must_regroup;
    journalling_stop(batch);
}

/* Running a `set` again keeps the item that deleting it would lose. */
static bool can_run_again(const struct write_batch *batch)
{
    LIST_EACH (node, &batch->writes) {
        const struct pending_write *write = pending_at(node);
        const struct message *message = write->message;
        bool is_set = (message->traits & TRAIT_OVERWRITES) && message->value_length > 0;
        if (pending_writes(write) && (!is_set || write->reruns >= MOST_RERUNS))
            return false;
    }
    return true;
}

/* However long the writes have waited so far, no server has failed them. */
static void run_again(struct write_batch *batch)
{
    LIST_EACH (node, &batch->writes) {
        pending_at(node)->reruns++;
        pending_at(node)->since = clock_milliseconds();
    }
    batch->must_abort = true;
}

static void on_opened(void *context, enum journal_result result)
{
    struct write_batch *batch = context;
    if (result == JOURNAL_FAILED)
        note_failure(batch);
    fanout_count_done(batch);
}

static void on_confirmed(void *context, enum journal_result result)
{
    struct write_batch *batch = context;
    if (result == JOURNAL_FAILED) {
        note_failure(batch);
    } else if ((result == JOURNAL_LATE || batch->journalling.is_renewed) &&
               passes_over_lock(batch)) {
        batch->journalling.is_renewed = false;
        batch_enter(batch, BATCH_LATE);
        if (can_run_again(batch))
            run_again(batch);
    } else {
        journalling_stop(batch);
    }
    fanout_count_done(batch);
}

static void check(struct write_batch *batch, enum batch_state state, journal_callback *done)
{
    batch_enter(batch, state);
    batch->outstanding++;
    journal_check(batch->journalling.write, done, batch);
}

void journalling_begin(struct write_batch *batch)
{
    struct journalling *journalling = &batch->journalling;
    struct key_lock *lock = &batch->lock;
    journalling_stop(batch);
    journalling->has_failed = false;
    journalling->is_renewed |= batch->has_written;
    if (!batch->has_writers || !journal_is_needed(&lock->holders))
        return;
    journalling->write = journal_begin(journalling->journal, lock->topology, &lock->holders,
                                       lock->key, batch_only_overwrites(batch));
    if (!batch->has_written && passes_over_lock(batch))
        check(batch, BATCH_OPENING, on_opened);
}

bool journalling_confirm(struct write_batch *batch)
{
    if (batch->journalling.write == NULL)
        return false;
    check(batch, BATCH_CONFIRMING, on_confirmed);
    return true;
}
