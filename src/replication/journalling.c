#include "replication/journalling.h"

#include "backend/passage.h"
#include "replication/fanout.h"

#define MOST_RERUNS 4
/* Clocks drift, and count in whole milliseconds. */
#define SAFE_GRACE_MS (GATE_GRACE_MS - 5)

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
        if (pending_at(node)->reruns >= MOST_RERUNS)
            continue;
        pending_at(node)->reruns++;
        pending_at(node)->since = clock_milliseconds();
    }
    batch->must_abort = true;
}

/* An outage that has ended shows that some proxy reaches the server, so passage is decided anew. */
static void on_opened(void *context, enum journal_result result)
{
    struct write_batch *batch = context;
    if (result == JOURNAL_FAILED)
        note_failure(batch);
    if (result != JOURNAL_DONE && !batch->must_regroup &&
        batch_has_any(batch, message_is_conditional))
        run_again(batch);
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

static void open_write(struct write_batch *batch)
{
    struct journalling *journalling = &batch->journalling;
    batch_enter(batch, BATCH_OPENING);
    batch->outstanding++;
    journalling->opened_at = clock_milliseconds();
    if (batch_has_any(batch, message_is_conditional))
        journal_check_only(journalling->write, on_opened, batch);
    else
        journal_check(journalling->write, on_opened, batch);
}

void journalling_begin(struct write_batch *batch)
{
    struct journalling *journalling = &batch->journalling;
    struct key_lock *lock = &batch->lock;
    journalling_stop(batch);
    journalling->has_failed = false;
    journalling->opened_at = 0;
    journalling->is_renewed |= batch->has_written;
    if (!batch->has_writers || !journal_is_needed(&lock->holders))
        return;
    if (!batch->has_written && batch_has_any(batch, message_is_conditional) &&
        passage_of(journalling->journal, &lock->holders) != PASSAGE_ALLOWED) {
        run_again(batch);
        return;
    }
    journalling->write = journal_begin(journalling->journal, lock->topology, &lock->holders,
                                       lock->key, batch_only_overwrites(batch));
    if (!batch->has_written && passes_over_lock(batch))
        open_write(batch);
}

/* Then no sweep has deleted the key yet, even if it has shut the gate just after that was read. */
static bool is_within_grace(const struct write_batch *batch)
{
    uint64_t opened_at = batch->journalling.opened_at;
    return batch->lock.holders.pool->replicas > 1 && opened_at != 0 &&
           clock_milliseconds() - opened_at < SAFE_GRACE_MS;
}

bool journalling_confirm(struct write_batch *batch)
{
    if (is_within_grace(batch))
        journalling_stop(batch);
    if (batch->journalling.write == NULL)
        return false;
    batch_enter(batch, BATCH_CONFIRMING);
    batch->outstanding++;
    journal_check(batch->journalling.write, on_confirmed, batch);
    return true;
}
