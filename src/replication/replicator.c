#include "replication/replicator.h"

#include "backend/own_commands.h"
#include "backend/passage.h"
#include "replication/coordinator.h"
#include "replication/quorum.h"
#include "replication/turns.h"

#define MOST_BACKGROUND_REPAIRS 256
/* A lock is usually gone within a few round trips. */
#define HASTY_ATTEMPTS 4
/* After this many, asking for the item's marks along with the lock is mostly in vain. */
#define HOPEFUL_ATTEMPTS 8
/* After this many, its holder has probably died. */
#define BRISK_ATTEMPTS 64
#define ATTEMPTS_FOR_A_NAP 16
/* A nap takes up to half a millisecond. */
#define NAPS_FOR_A_MESSAGE 2
#define MOST_NAPS 20
#define UNLOCKED (REPLY_BIT(REPLY_META_DONE) | REPLY_BIT(REPLY_STORED) | REPLY_BIT(REPLY_DELETED))

struct key_queue {
    struct table_entry entry; /* Its hash includes the scope. */
    pool_scope scope;
    struct task task;
    struct replicator *replicator;
    struct list waiting;
    unsigned attempts; /* The batches in a row that were not completed. */
    unsigned unlocks;  /* The removals of lock items that are in flight. */
    bool is_parked;    /* It waits for those; or, if it is empty, for a new message. */
    bool has_written;  /* Some batch under the present lock has. */

    /* These matter only while others want the key too. */
    struct turn turn;
    unsigned naps;       /* Those that are left before it goes on. */
    bool is_contended;   /* It has had to wait for its present or last turn. */
    bool needs_turn;     /* It may not ask for the lock before its ticket is next. */
    bool awaits_message; /* It is empty after a turn, and stays for its naps in case more comes. */
    bool is_eager;       /* More did come that soon, last time. */
    bool keeps_lock;     /* It has the lock, and no batch is running. */

    char key[KEY_MAX_LENGTH];
    struct write_batch batch;
};

/* A set or a delete that fails still shows that the item is outdated. */
static void refuse(struct key_queue *queue, struct pending_write *write, enum outcome outcome)
{
    struct thread_context *thread = queue->replicator->thread;
    if (message_invalidates(write->message)) {
        struct holders holders;
        backends_find_holders(queue->replicator->backends, &holders, thread->topology, queue->scope,
                              queue->entry.key, true);
        holders_leave_hints(&holders, queue->entry.key);
        holders_unpin(&holders);
    }
    quorum_finish(&thread->loop.blocks, write, outcome);
}

/* A write should not fail because a proxy died holding the lock. */
static void drop_overdue(struct key_queue *queue)
{
    struct thread_context *thread = queue->replicator->thread;
    const struct pool_config *pool =
        topology_pool_of(thread->topology, queue->scope, queue->entry.key);
    uint64_t now = clock_milliseconds();
    LIST_EACH (node, &queue->waiting) {
        uint64_t patience = pending_at(node)->message->traits & TRAIT_WRITES
                                ? key_lock_lifetime(pool) + 2 * SECOND_MS
                                : 3 * pool_patience(pool);
        if (thread->loop.stopping || now - pending_at(node)->since >= patience)
            refuse(queue, pending_at(node), OUTCOME_NO_SERVER);
    }
}

/* An aborted batch's writes go back to the front of the queue, unless they must not run twice. */
static void requeue(struct key_queue *queue, struct list *writes)
{
    struct thread_context *thread = queue->replicator->thread;
    uint64_t timeout =
        pool_patience(topology_pool_of(thread->topology, queue->scope, queue->entry.key));
    uint64_t now = clock_milliseconds();
    list_append_all(writes, &queue->waiting);
    list_append_all(&queue->waiting, writes);
    LIST_EACH (node, &queue->waiting) {
        struct pending_write *write = pending_at(node);
        /* It is tried once more, however long it has waited for a lock or for a held server. */
        if (!write->was_requeued)
            write->since = MAX(write->since + timeout, now) - timeout;
        write->was_requeued = true;
        if (write->may_have_run && (write->message->traits & TRAIT_ONCE))
            quorum_finish(&thread->loop.blocks, write, OUTCOME_UNKNOWN);
        /* When a whole pool is frozen, a request should not wait for each server in turn. */
        else if (now - write->since >= 2 * timeout)
            refuse(queue, write, OUTCOME_NO_SERVER);
        else if (write->message->verb != VERB_UNKNOWN)
            counters_increment(thread->counters, COUNTER_RETRIES);
    }
}

static void unpark(struct key_queue *queue)
{
    if (queue->is_parked)
        loop_defer(&queue->replicator->thread->loop, &queue->task);
    queue->is_parked = false;
}

static void on_unlocked(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct key_queue *queue = message->context;
    struct backends *backends = queue->replicator->backends;
    struct blocks *blocks = &backends->thread->loop.blocks;
    /* A lock that is left behind would hold up the key's writes until it expired. */
    if (outcome != OUTCOME_ANSWERED &&
        !backends_hint_if_out(backends, message->server, message->key, NULL))
        backends_send(backends, message->server, message_copy(blocks, message), message->done,
                      queue);
    /* A full server has no room for a `cas`, and one that was replaced may not know `md`. */
    else if (reply != NULL && reply_is(reply, REPLY_ERRORS) && message->verb != VERB_DELETE)
        backends_send(backends, message->server, own_delete(blocks, message->key), message->done,
                      queue);
    else if (--queue->unlocks == 0)
        unpark(queue);
}

/* If the lock was lost, as in a restart, another writer may have got between the replicas. */
static void on_unlocked_after_writing(struct message *message, enum outcome outcome,
                                      const struct reply *reply)
{
    struct key_queue *queue = message->context;
    if (reply != NULL && !reply_is(reply, UNLOCKED) &&
        (!reply_is(reply, REPLY_ERRORS) || message->verb == VERB_DELETE))
        replicator_repair(queue->replicator, queue->scope, queue->entry.key);
    on_unlocked(message, outcome, reply);
}

static void unlock(struct key_queue *queue)
{
    struct key_lock *lock = &queue->batch.lock;
    queue->unlocks += key_lock_items_held(lock);
    key_lock_end(lock, queue->has_written ? on_unlocked_after_writing : on_unlocked, queue);
    queue->has_written = queue->keeps_lock = false;
}

/* Taking turns */

static void nap(struct key_queue *queue, unsigned count)
{
    queue->naps = count - 1;
    loop_defer_briefly(&queue->replicator->thread->loop, &queue->task);
}

static void on_turn_read(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct key_queue *queue = message->context;
    bool has_line = turn_note_reply(&queue->turn, reply);
    uint32_t ahead = turn_waiters_ahead(&queue->turn);
    queue->needs_turn = has_line && (queue->turn.ticket == 0 || ahead > 0);
    queue->is_contended |= ahead > 0;
    if (ahead > 0)
        nap(queue, MIN(1 + ahead, MOST_NAPS));
    else
        loop_defer(&queue->replicator->thread->loop, &queue->task);
}

static void ask_for_turn(struct key_queue *queue)
{
    struct backends *backends = queue->replicator->backends;
    struct holders holders;
    backends_find_holders(backends, &holders, backends->thread->topology, queue->scope,
                          queue->entry.key, false);
    if (holders.primary != NULL) {
        turn_ask(&queue->turn, backends, holders.primary->server, queue->entry.key, on_turn_read,
                 queue);
    } else {
        queue->needs_turn = false;
        loop_defer(&backends->thread->loop, &queue->task);
    }
}

static void retry_later(struct key_queue *queue, enum batch_state result)
{
    struct loop *loop = &queue->replicator->thread->loop;
    queue->attempts++;
    queue->is_contended |= result == BATCH_BUSY;
    queue->needs_turn =
        result == BATCH_BUSY && queue->turn.ticket == 0 && queue->attempts >= HASTY_ATTEMPTS;
    if (queue->attempts <= HASTY_ATTEMPTS)
        loop_defer(loop, &queue->task);
    else if (result == BATCH_BUSY && queue->attempts <= BRISK_ATTEMPTS)
        loop_defer_briefly(loop, &queue->task);
    else if (result == BATCH_BUSY)
        nap(queue, MIN(queue->attempts / ATTEMPTS_FOR_A_NAP, MOST_NAPS));
    else
        loop_defer_patiently(loop, &queue->task);
}

/* Handing the lock on takes longer than a batch, so it is not done after each. */
static bool may_keep_lock(const struct key_queue *queue)
{
    const struct write_batch *batch = &queue->batch;
    return queue->is_contended && coordinator_can_continue(batch) &&
           clock_milliseconds() - batch->lock.began < turn_length(&queue->turn) &&
           (queue->is_eager || !list_is_empty(&queue->waiting));
}

static void end_turn(struct key_queue *queue)
{
    unlock(queue);
    queue->needs_turn = queue->awaits_message = queue->is_contended;
    queue->naps = queue->awaits_message ? NAPS_FOR_A_MESSAGE : 0;
    queue->is_contended = false;
    /* Asking for the lock right behind its removal would leave other proxies no chance. */
    if (queue->unlocks > 0 && !queue->needs_turn)
        queue->is_parked = true;
    else
        loop_defer(&queue->replicator->thread->loop, &queue->task);
}

/* Running batches */

static void on_batch_ended(struct write_batch *batch)
{
    enum batch_state result = batch->state;
    struct key_queue *queue = CONTAINER_OF(batch, struct key_queue, batch);
    const struct holder *primary = batch->lock.holders.primary;
    bool has_written = queue->has_written |= batch->has_written;
    if (result != BATCH_BUSY && primary != NULL)
        turn_take(&queue->turn, queue->replicator->backends, primary->server, queue->entry.key);
    if (result == BATCH_DONE) {
        queue->attempts = 0;
        queue->keeps_lock = queue->awaits_message = may_keep_lock(queue);
        queue->naps = queue->keeps_lock ? NAPS_FOR_A_MESSAGE : 0;
        if (queue->keeps_lock)
            loop_defer(&batch->thread->loop, &queue->task);
        else
            end_turn(queue);
        return;
    }
    unlock(queue);
    if (result == BATCH_BUSY)
        counters_increment(batch->thread->counters, COUNTER_LOCK_WAITS);
    if (result == BATCH_ABORTED)
        requeue(queue, &batch->writes);
    if (result == BATCH_ABORTED && has_written)
        replicator_repair(queue->replicator, queue->scope, queue->entry.key);
    retry_later(queue, result);
}

/* Returns whether the queue still waits for its naps to pass. */
static bool goes_on_napping(struct key_queue *queue)
{
    bool has_message = !list_is_empty(&queue->waiting);
    if (queue->naps > 0 && !(queue->awaits_message && has_message) &&
        !queue->replicator->thread->loop.stopping) {
        nap(queue, queue->naps);
        return true;
    }
    if (queue->awaits_message)
        queue->is_eager = has_message;
    queue->awaits_message = false;
    queue->naps = 0;
    return false;
}

/* A batch that waited for its journal would hold the lock, and keep the absent server out. */
static bool awaits_journal(struct key_queue *queue)
{
    const struct holders *holders = &queue->batch.lock.holders;
    struct pending_write *write = NULL;
    LIST_EACH (node, &queue->waiting) {
        if (write == NULL && (pending_at(node)->message->traits & TRAIT_WRITES))
            write = pending_at(node);
    }
    if (write == NULL || !journal_is_needed(holders) ||
        journal_is_ready(&queue->replicator->journal, holders))
        return false;
    if (clock_milliseconds() - write->since >= journal_patience(holders->pool) ||
        journal_lacks_room(holders))
        refuse(queue, write, OUTCOME_NO_SERVER);
    return true;
}

/* Refuses the conditional commands that cannot run, and returns whether only such are left. */
static bool awaits_passage(struct key_queue *queue)
{
    const struct holders *holders = &queue->batch.lock.holders;
    bool has_others = false;
    LIST_EACH (node, &queue->waiting) {
        struct pending_write *write = pending_at(node);
        enum passage passage = message_is_conditional(write->message)
                                   ? passage_of(&queue->replicator->journal, holders)
                                   : PASSAGE_ALLOWED;
        if (passage == PASSAGE_ALLOWED)
            has_others = true;
        else if (passage == PASSAGE_REFUSED)
            refuse(queue, write, OUTCOME_CUT_OFF);
        else if (clock_milliseconds() - write->since >= journal_patience(holders->pool))
            refuse(queue, write, OUTCOME_NO_SERVER);
    }
    return !has_others;
}

static void start_batch(struct key_queue *queue)
{
    struct replicator *replicator = queue->replicator;
    struct thread_context *thread = replicator->thread;
    if (!thread_key_is_settled(thread, queue->scope, queue->entry.key)) {
        /* Other requests' timeouts bound this wait, and may be longer than this pool's. */
        LIST_EACH (node, &queue->waiting)
            pending_at(node)->since = clock_milliseconds();
        loop_defer_patiently(&thread->loop, &queue->task);
    } else if (queue->needs_turn) {
        ask_for_turn(queue);
    } else if (!key_lock_begin(&queue->batch.lock, replicator->backends, queue->scope,
                               queue->entry.key)) {
        loop_defer_patiently(&thread->loop, &queue->task);
    } else if (awaits_passage(queue) || awaits_journal(queue)) {
        key_lock_end(&queue->batch.lock, NULL, NULL);
        loop_defer_patiently(&thread->loop, &queue->task);
    } else {
        queue->batch.lock.is_likely_busy = queue->attempts >= HOPEFUL_ATTEMPTS;
        coordinator_start(&queue->batch, &queue->waiting, &replicator->queues.count,
                          &replicator->journal, on_batch_ended);
    }
}

static void next_batch(struct task *task)
{
    struct key_queue *queue = CONTAINER_OF(task, struct key_queue, task);
    struct replicator *replicator = queue->replicator;
    struct thread_context *thread = replicator->thread;
    if (goes_on_napping(queue))
        return;
    if (!list_is_empty(&queue->waiting)) {
        if (!thread->loop.stopping)
            backends_refresh(replicator->backends);
        drop_overdue(queue);
    }
    bool is_empty = list_is_empty(&queue->waiting);
    if (queue->keeps_lock && !is_empty && may_keep_lock(queue)) {
        queue->keeps_lock = false;
        coordinator_continue(&queue->batch);
    } else if (queue->keeps_lock) {
        end_turn(queue);
    } else if (!is_empty) {
        start_batch(queue);
    } else if (queue->unlocks > 0) {
        queue->is_parked = true;
    } else {
        table_remove(&replicator->queues, &queue->entry);
        blocks_give(&thread->loop.blocks, queue, sizeof *queue);
    }
}

static struct key_queue *find_or_create(struct replicator *replicator, pool_scope scope,
                                        struct slice key)
{
    uint64_t hash = cluster_hash(replicator->thread->cluster, key) + scope;
    struct table_entry *entry = table_find(&replicator->queues, key, hash);
    if (entry != NULL)
        return CONTAINER_OF(entry, struct key_queue, entry);
    struct key_queue *queue = blocks_take(&replicator->thread->loop.blocks, sizeof *queue);
    memset(queue, 0, offsetof(struct key_queue, key));
    queue->entry =
        (struct table_entry){NULL, slice_between(queue->key, slice_put(queue->key, key)), hash};
    queue->scope = scope;
    queue->task.run = next_batch;
    queue->replicator = replicator;
    queue->is_parked = true;
    list_init(&queue->waiting);
    table_add(&replicator->queues, &queue->entry);
    return queue;
}

static struct pending_write *enqueue(struct replicator *replicator, struct message *message)
{
    struct key_queue *queue = find_or_create(replicator, message->scope, message->key);
    struct pending_write *write = blocks_take(&replicator->thread->loop.blocks, sizeof *write);
    *write = (struct pending_write){.message = message, .since = clock_milliseconds()};
    if (queue->awaits_message)
        loop_defer(&replicator->thread->loop, &queue->task);
    else if (list_is_empty(&queue->waiting))
        unpark(queue);
    list_append(&queue->waiting, &write->node);
    return write;
}

void replicator_init(struct replicator *replicator, struct backends *backends)
{
    replicator->thread = backends->thread;
    replicator->backends = replicator->journal.backends = backends;
}

void replicator_submit(struct replicator *replicator, struct message *message)
{
    enqueue(replicator, message);
}

void replicator_move(struct replicator *replicator, pool_scope scope, struct slice key,
                     const struct dump_entry *dumped, message_callback *done, void *context)
{
    struct message *message =
        own_classic(&replicator->thread->loop.blocks, VERB_UNKNOWN, key, 0, 0);
    message->scope = scope;
    message->done = done;
    message->context = context;
    enqueue(replicator, message)->dumped = dumped != NULL ? *dumped : (struct dump_entry){0};
}

/* Repairs in the background */

bool replicator_has_room(const struct replicator *replicator)
{
    return replicator->background_repairs < MOST_BACKGROUND_REPAIRS;
}

static void on_repaired(struct message *message, enum outcome outcome, const struct reply *reply)
{
    ((struct replicator *)message->context)->background_repairs--;
}

void replicator_repair(struct replicator *replicator, pool_scope scope, struct slice key)
{
    replicator->background_repairs++;
    replicator_move(replicator, scope, key, NULL, on_repaired, replicator);
}

static void on_checked(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct replicator *replicator = message->context;
    backends_give_back_win(replicator->backends, message, reply);
    replicator->background_repairs--;
}

static void on_checked_for_repair(struct message *message, enum outcome outcome,
                                  const struct reply *reply)
{
    on_checked(message, outcome, reply);
    if (outcome == OUTCOME_ANSWERED && (reply == NULL || reply->kind == REPLY_META_MISS))
        replicator_repair(message->context, message->scope, message->key);
}

void replicator_check(struct replicator *replicator, pool_scope scope, struct server *replica,
                      struct message *read, bool repairs)
{
    replicator->background_repairs++;
    read->scope = scope;
    backends_send(replicator->backends, replica, read, repairs ? on_checked_for_repair : on_checked,
                  replicator);
}
