#include "replication/replicator.h"

#include "backend/own_commands.h"
#include "replication/coordinator.h"
#include "replication/quorum.h"

#define MOST_BACKGROUND_REPAIRS 256
/* A lock is usually gone within a few round trips. */
#define HASTY_ATTEMPTS 4
#define UNLOCKED (REPLY_BIT(REPLY_META_DONE) | REPLY_BIT(REPLY_STORED) | REPLY_BIT(REPLY_DELETED))

struct key_queue {
    struct table_entry entry;
    struct task task;
    struct replicator *replicator;
    struct list waiting;
    unsigned attempts; /* The batches in a row that were not completed. */
    unsigned unlocks;  /* The removals of lock items that are in flight. */
    bool is_parked;    /* It waits for those; or, if it is empty, for a new message. */
    char key[KEY_MAX_LENGTH];
    struct write_batch batch;
};

/* A write should not fail because a proxy died holding the lock. */
static void drop_overdue(struct key_queue *queue)
{
    struct thread_context *thread = queue->replicator->thread;
    const struct pool_config *pool = topology_pool_of(thread->topology, queue->entry.key);
    uint64_t now = clock_milliseconds();
    LIST_EACH (node, &queue->waiting) {
        uint64_t patience = pending_at(node)->message->traits & TRAIT_WRITES
                                ? key_lock_lifetime(pool) + 2 * SECOND_MS
                                : 3 * pool_patience(pool);
        if (thread->loop.stopping || now - pending_at(node)->since >= patience)
            quorum_finish(&thread->loop.blocks, pending_at(node), OUTCOME_NO_SERVER);
    }
}

/* An aborted batch's writes go back to the front of the queue, unless they must not run twice. */
static void requeue(struct key_queue *queue, struct list *writes)
{
    struct thread_context *thread = queue->replicator->thread;
    uint64_t timeout = pool_patience(topology_pool_of(thread->topology, queue->entry.key));
    uint64_t now = clock_milliseconds();
    list_append_all(writes, &queue->waiting);
    list_append_all(&queue->waiting, writes);
    LIST_EACH (node, &queue->waiting) {
        struct pending_write *write = pending_at(node);
        if (write->may_have_run && (write->message->traits & TRAIT_ONCE))
            quorum_finish(&thread->loop.blocks, write, OUTCOME_UNKNOWN);
        /* When a whole pool is frozen, a request should not wait for each server in turn. */
        else if (now - write->since >= 2 * timeout)
            quorum_finish(&thread->loop.blocks, write, OUTCOME_NO_SERVER);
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
        replicator_repair(queue->replicator, queue->entry.key);
    on_unlocked(message, outcome, reply);
}

static void on_batch_ended(struct write_batch *batch, enum batch_result result)
{
    struct key_queue *queue = CONTAINER_OF(batch, struct key_queue, batch);
    bool has_written = batch_has_written(batch);
    queue->unlocks += key_lock_items_held(&batch->lock);
    key_lock_end(&batch->lock, has_written ? on_unlocked_after_writing : on_unlocked, queue);
    queue->attempts = result == BATCH_DONE ? 0 : queue->attempts + 1;
    if (result == BATCH_LOCK_BUSY)
        counters_increment(batch->thread->counters, COUNTER_LOCK_WAITS);
    if (result == BATCH_ABORTED)
        requeue(queue, &batch->writes);
    if (result == BATCH_ABORTED && has_written)
        replicator_repair(queue->replicator, queue->entry.key);
    /* Asking for the lock right behind its removal would leave other proxies no chance. */
    if (result == BATCH_DONE && queue->unlocks > 0)
        queue->is_parked = true;
    else if (queue->attempts > HASTY_ATTEMPTS)
        loop_defer_patiently(&batch->thread->loop, &queue->task);
    else
        loop_defer(&batch->thread->loop, &queue->task);
}

static void next_batch(struct task *task)
{
    struct key_queue *queue = CONTAINER_OF(task, struct key_queue, task);
    struct replicator *replicator = queue->replicator;
    struct thread_context *thread = replicator->thread;
    if (!list_is_empty(&queue->waiting)) {
        if (!thread->loop.stopping)
            backends_refresh(replicator->backends);
        drop_overdue(queue);
    }
    if (list_is_empty(&queue->waiting) && queue->unlocks > 0) {
        queue->is_parked = true;
    } else if (list_is_empty(&queue->waiting)) {
        table_remove(&replicator->queues, &queue->entry);
        blocks_give(&thread->loop.blocks, queue, sizeof *queue);
    } else if (!thread_layouts_are_settled(thread)) {
        /* Other requests' timeouts bound this wait, and may be longer than this pool's. */
        LIST_EACH (node, &queue->waiting)
            pending_at(node)->since = clock_milliseconds();
        loop_defer_patiently(&thread->loop, task);
    } else if (key_lock_begin(&queue->batch.lock, replicator->backends, queue->entry.key)) {
        coordinator_start(&queue->batch, &queue->waiting, &replicator->queues.count,
                          &replicator->journal, on_batch_ended);
    } else {
        loop_defer_patiently(&thread->loop, task);
    }
}

static struct key_queue *find_or_create(struct replicator *replicator, struct slice key)
{
    uint64_t hash = cluster_hash(replicator->thread->cluster, key);
    struct table_entry *entry = table_find(&replicator->queues, key, hash);
    if (entry != NULL)
        return CONTAINER_OF(entry, struct key_queue, entry);
    struct key_queue *queue = blocks_take(&replicator->thread->loop.blocks, sizeof *queue);
    memset(queue, 0, offsetof(struct key_queue, key));
    queue->entry =
        (struct table_entry){NULL, slice_between(queue->key, slice_put(queue->key, key)), hash};
    queue->task.run = next_batch;
    queue->replicator = replicator;
    queue->is_parked = true;
    list_init(&queue->waiting);
    table_add(&replicator->queues, &queue->entry);
    return queue;
}

static struct pending_write *enqueue(struct replicator *replicator, struct message *message)
{
    struct key_queue *queue = find_or_create(replicator, message->key);
    struct pending_write *write = blocks_take(&replicator->thread->loop.blocks, sizeof *write);
    *write = (struct pending_write){.message = message, .since = clock_milliseconds()};
    if (list_is_empty(&queue->waiting))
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

void replicator_move(struct replicator *replicator, struct slice key,
                     const struct dump_entry *dumped, message_callback *done, void *context)
{
    struct message *message =
        own_classic(&replicator->thread->loop.blocks, VERB_UNKNOWN, key, 0, 0);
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

void replicator_repair(struct replicator *replicator, struct slice key)
{
    replicator->background_repairs++;
    replicator_move(replicator, key, NULL, on_repaired, replicator);
}

static void on_inspected(struct message *message, enum outcome outcome, const struct reply *reply)
{
    on_repaired(message, outcome, reply);
    if (outcome == OUTCOME_ANSWERED && (reply == NULL || reply->kind == REPLY_META_MISS))
        replicator_repair(message->context, message->key);
}

void replicator_repair_if_missing(struct replicator *replicator, struct slice key,
                                  struct server *replica)
{
    replicator->background_repairs++;
    backends_send(replicator->backends, replica,
                  own_inspect(&replicator->thread->loop.blocks, key, replica), on_inspected,
                  replicator);
}
