#include "replication/coordinator.h"

#include "backend/own_commands.h"
#include "backend/vetting.h"
#include "replication/copying.h"
#include "replication/counting.h"
#include "replication/fanout.h"
#include "replication/quorum.h"

#define MOST_RERUNS 4
#define UNCHANGED                                                                         \
    (REPLY_BIT(REPLY_NOT_STORED) | REPLY_BIT(REPLY_EXISTS) | REPLY_BIT(REPLY_NOT_FOUND) | \
     REPLY_BIT(REPLY_META_NOT_STORED) | REPLY_BIT(REPLY_META_EXISTS) |                    \
     REPLY_BIT(REPLY_META_MISS) | REPLY_BIT(REPLY_META_NOT_FOUND))

/* Each stage sends what it has to, and returns the stage that follows. */

/* A full server can refuse one writer its lock, and grant it to another an instant later. */
static bool writes_unlocked(const struct write_batch *batch)
{
    return batch->has_writers && !key_lock_is_exclusive(&batch->lock);
}

static void on_rival_sought(struct message *message, enum outcome outcome,
                            const struct reply *reply)
{
    struct write_batch *batch = message->context;
    if (reply != NULL)
        batch->rival = RIVAL_PRESENT;
    fanout_count_reply(batch, message, outcome);
}

static enum batch_stage seek_rival(struct write_batch *batch)
{
    const struct key_lock *lock = &batch->lock;
    if (batch->rival == RIVAL_PRESENT)
        batch->rival = RIVAL_GONE;
    ARRAY_EACH (item, lock->items, lock->item_count) {
        if (item->state == LOCK_REFUSED)
            fanout_send(batch, item->server, key_lock_query(lock), on_rival_sought);
    }
    return BATCH_AWAIT_RIVAL;
}

/* A rival may have copied the old item anywhere, so afterwards the key is deleted everywhere. */
static enum batch_stage await_rival(struct write_batch *batch)
{
    if (batch->rival == RIVAL_PRESENT)
        return BATCH_SEEK_RIVAL;
    HOLDERS_EACH (holder, &batch->lock.holders) {
        if (batch->rival == RIVAL_GONE && holder->is_live)
            fanout_delete(batch, holder);
    }
    return BATCH_REPLY;
}

static enum batch_stage clean(struct write_batch *batch)
{
    const struct holders *holders = &batch->lock.holders;
    /* Until a write has left its hints, a leftover may be needed for a replica that is down. */
    if (!batch->has_cleaned && (!holders->is_degraded || batch->has_writers)) {
        batch->has_cleaned = true;
        HOLDERS_EACH (holder, holders) {
            if (holder->role == ROLE_LEFTOVER && holder->is_live &&
                !(holder == batch->home && batch->keeps_home) && !holders_is_alias(holders, holder))
                fanout_delete(batch, holder);
        }
    }
    return writes_unlocked(batch) ? BATCH_SEEK_RIVAL : BATCH_REPLY;
}

static enum batch_stage fetch_again(struct write_batch *batch)
{
    batch->eviction = EVICTION_HANDLED;
    batch->item = ITEM_NOT_FOUND;
    batch->source = batch->home;
    LIST_EACH (node, &batch->writes)
        pending_at(node)->may_have_run = false;
    return BATCH_FETCH;
}

static enum batch_stage read_back(struct write_batch *batch)
{
    if (batch->prediction != PREDICTION_NONE)
        counting_verify(batch);
    if (batch->eviction == EVICTION_FOUND)
        return fetch_again(batch);
    return batch->secondaries == SECONDARIES_OUTDATED && copying_read_back(batch) ? BATCH_CLEAN
                                                                                  : clean(batch);
}

/* Applying the commands */

static void take_reply(struct message *message, enum outcome outcome, const struct reply *reply,
                       bool outdates_secondaries)
{
    struct pending_write *write = message->context;
    struct write_batch *batch = write->batch;
    bool is_predicted = batch->prediction != PREDICTION_NONE;
    write->may_have_run = outcome == OUTCOME_ANSWERED || message->was_sent || is_predicted;
    if (reply != NULL) {
        quorum_keep_reply(&batch->thread->loop.blocks, write, reply);
        copying_note_reply(batch, message, reply);
    }
    batch->has_changed_item |= outdates_secondaries || is_predicted;
    if (outdates_secondaries && !is_predicted)
        batch->secondaries = SECONDARIES_OUTDATED;
    fanout_count_reply(batch, message, outcome);
}

/* The secondaries were sent the same command, so they differ only if the home refused it. */
static void on_applied_everywhere(struct message *message, enum outcome outcome,
                                  const struct reply *reply)
{
    take_reply(message, outcome, reply, reply != NULL && reply_is(reply, REPLY_ERRORS));
}

static void on_applied_at_home(struct message *message, enum outcome outcome,
                               const struct reply *reply)
{
    take_reply(message, outcome, reply,
               (message->traits & TRAIT_WRITES) &&
                   (reply != NULL ? !reply_is(reply, UNCHANGED) : message->needs_noop));
}

static bool is_write(const struct pending_write *write)
{
    return (write->message->traits & TRAIT_WRITES) != 0;
}

/* A read or a repair in the same batch must not make a `set` depend on a copy, which may be barred.
 */
static bool only_overwrites(const struct write_batch *batch)
{
    LIST_EACH (node, &batch->writes) {
        if (is_write(pending_at(node)) && !(pending_at(node)->message->traits & TRAIT_OVERWRITES))
            return false;
    }
    return batch->has_writers;
}

/* Whether every write overwrites the item, and can do so on every secondary. */
static bool can_apply_everywhere(const struct write_batch *batch)
{
    if (!only_overwrites(batch))
        return false;
    HOLDERS_EACH (holder, &batch->lock.holders) {
        if ((holder == batch->home || batch_is_secondary(batch, holder)) &&
            !server_has(holder->server, batch->needs))
            return false;
    }
    return key_lock_is_exclusive(&batch->lock) && batch->home == batch->lock.holders.primary;
}

static void send_command(struct write_batch *batch, struct pending_write *write, bool everywhere)
{
    const struct holders *holders = &batch->lock.holders;
    struct blocks *blocks = &batch->thread->loop.blocks;
    struct message *message = message_copy(blocks, write->message);
    write->message->was_locked = true;
    write->message->server = batch->home->server;
    write->message->queued_at = batch->thread->loop.now;
    message->context = write;
    quorum_forget_reply(blocks, write);
    if (batch->home == holders->primary && batch->home != holders->list)
        counters_increment(batch->thread->counters, COUNTER_FAILOVERS);
    fanout_write(batch, batch->home, message,
                 everywhere ? on_applied_everywhere : on_applied_at_home);
    HOLDERS_EACH (holder, holders) {
        if (everywhere && batch_is_secondary(batch, holder))
            fanout_write(batch, holder, message_copy(blocks, write->message), fanout_on_replicated);
    }
}

static enum batch_stage apply(struct write_batch *batch)
{
    const struct holders *holders = &batch->lock.holders;
    bool everywhere = can_apply_everywhere(batch), leaves_item = false;
    bool must_spread =
        batch->item >= ITEM_FETCHED || !batch->has_writers || holders->may_be_elsewhere;
    LIST_EACH (node, &batch->writes) {
        struct pending_write *write = pending_at(node);
        if (is_write(write))
            leaves_item = everywhere && write->message->value_length > 0;
        if (write->message->verb != VERB_UNKNOWN)
            send_command(batch, write, everywhere && is_write(write));
        else
            must_spread = true;
    }
    if (writes_unlocked(batch))
        seek_rival(batch);
    if (everywhere || (holders->pool->replicas == 1 && !batch->keeps_home))
        clean(batch);
    batch->secondaries = everywhere    ? SECONDARIES_UPDATED
                         : must_spread ? SECONDARIES_OUTDATED
                                       : SECONDARIES_UNCHANGED;
    batch->has_changed_item |= everywhere;
    batch->leaves_item = leaves_item;
    if (counting_predict(batch))
        batch->secondaries = SECONDARIES_UPDATED;
    else if (!everywhere)
        copying_read_back(batch);
    return BATCH_READ_BACK;
}

static enum batch_stage fetch(struct write_batch *batch)
{
    const struct holder *end = batch->lock.holders.list + batch->lock.holders.count;
    while (batch->item == ITEM_NOT_FOUND && batch->source + 1 < end) {
        batch->source++;
        if (batch->source->is_live && !batch->source->is_suspect &&
            (batch->source->is_vetted || !batch->source->needs_vetting)) {
            copying_fetch(batch);
            return BATCH_FETCH;
        }
    }
    /* Commands that have missed an evicted item are sent again only if it has been found. */
    if (batch->eviction == EVICTION_HANDLED && batch->item == ITEM_NOT_FOUND)
        return BATCH_READ_BACK;
    return apply(batch);
}

/* Journalling */

static void stop_journalling(struct write_batch *batch, enum journalling result)
{
    if (batch->journal_write != NULL)
        journal_end(batch->journal_write);
    batch->journal_write = NULL;
    batch->journalling = result;
}

/*
 * A proxy that still reaches the first server takes its lock there, so it can copy an old item
 * while this batch runs. Only an outage that is open all that time makes it take the copy back.
 */
static bool passes_over_lock(const struct write_batch *batch)
{
    return batch->lock.holders.primary != batch->lock.holders.list;
}

static void begin_journalling(struct write_batch *batch)
{
    struct key_lock *lock = &batch->lock;
    bool is_first = batch->stage == BATCH_LOCK || batch->journalling == JOURNALLING_EARLY;
    batch->has_rejournalled |= !is_first;
    stop_journalling(batch, JOURNALLING_NEEDLESS);
    if (!batch->has_writers || !journal_is_needed(&lock->holders))
        return;
    batch->journalling =
        is_first && passes_over_lock(batch) ? JOURNALLING_EARLY : JOURNALLING_BEGUN;
    batch->journal_write = journal_begin(batch->journal, lock->topology, &lock->holders, lock->key,
                                         only_overwrites(batch));
}

/* A stand-in may well have failed along with the server that it replaces, as in a whole zone. */
static void note_journal_failure(struct write_batch *batch)
{
    const struct server *place = journal_lost_place(batch->journal_write);
    if (place != NULL)
        fanout_note_loss(batch, holders_get(&batch->lock.holders, place));
    stop_journalling(batch, batch->lost_secondary ? batch->journalling : JOURNALLING_FAILED);
}

/* Running a `set` again keeps the item that deleting it would lose. */
static bool can_run_again(const struct write_batch *batch)
{
    LIST_EACH (node, &batch->writes) {
        const struct pending_write *write = pending_at(node);
        const struct message *message = write->message;
        bool is_set = (message->traits & TRAIT_OVERWRITES) && message->value_length > 0;
        if (is_write(write) && (!is_set || write->reruns >= MOST_RERUNS))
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
    batch->lost_home = true;
}

static void on_journalled(void *context, enum journal_result result)
{
    struct write_batch *batch = context;
    if (result == JOURNAL_FAILED) {
        note_journal_failure(batch);
    } else if (batch->journalling == JOURNALLING_EARLY) {
        batch->journalling = JOURNALLING_BEGUN;
    } else if ((result == JOURNAL_LATE || batch->has_rejournalled) && passes_over_lock(batch)) {
        batch->stage = BATCH_DELETE_LATE;
        if (can_run_again(batch))
            run_again(batch);
    } else {
        stop_journalling(batch, JOURNALLING_DONE);
    }
    loop_defer(&batch->thread->loop, &batch->task);
}

static enum batch_stage delete_late(struct write_batch *batch)
{
    batch->has_rejournalled = false;
    HOLDERS_EACH (holder, &batch->lock.holders) {
        if (holder->is_live)
            fanout_delete(batch, holder);
    }
    return BATCH_REPLY;
}

/* Locking */

static void on_locked(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct write_batch *batch = message->context;
    key_lock_note_reply(&batch->lock, message, reply);
    fanout_count_reply(batch, message, outcome);
}

static void on_inspected(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct write_batch *batch = message->context;
    if (own_found_item(reply))
        batch->item = ITEM_AT_HOME;
    fanout_count_reply(batch, message, outcome);
}

static void on_vetted(void *context, const struct vetting_result *result)
{
    struct write_batch *batch = context;
    struct holder *holder = holders_get(&batch->lock.holders, result->server);
    holder->is_vetted = result->age != AGE_UNKNOWN;
    holder->lacks_mark = result->lacks_mark;
    if (holder == batch->lock.holders.primary && result->age == AGE_FRESH)
        batch->item = ITEM_AT_HOME;
    fanout_count_reply(batch, &(struct message){.server = result->server},
                       holder->is_vetted ? OUTCOME_ANSWERED : OUTCOME_LOST);
}

/* Afterwards no holder has an outdated item that a command could show, renumber or spread. */
static void vet_holders(struct write_batch *batch)
{
    struct key_lock *lock = &batch->lock;
    HOLDERS_EACH (holder, &lock->holders) {
        if (!holder->is_live || !holder->needs_vetting)
            continue;
        batch->outstanding++;
        holder->unanswered++;
        vetting_for_write(lock->backends, &lock->holders, holder, lock->key, on_vetted, batch);
    }
}

/* A command that the primary does not know replaces nothing. */
static bool first_replaces_item(const struct list *writes, const struct holder *primary)
{
    const struct message *message = pending_at(writes->next)->message;
    return (message->traits & TRAIT_OVERWRITES) && message->value_length > 0 &&
           (primary == NULL || !server_is_known(primary->server) ||
            server_has(primary->server, message->needs));
}

static enum batch_stage lock(struct write_batch *batch)
{
    struct key_lock *lock = &batch->lock;
    const struct holder *primary = lock->holders.primary;
    if (batch->lock_items_asked == lock->item_count) {
        quorum_admit(batch);
        batch->source = batch->home = primary;
        if (list_is_empty(&batch->writes))
            return BATCH_REPLY;
        begin_journalling(batch);
        if (first_replaces_item(&batch->writes, primary))
            batch->item = ITEM_NEEDLESS;
        return primary == NULL ? BATCH_CLEAN : BATCH_FETCH;
    }
    struct lock_item *item = &lock->items[batch->lock_items_asked++];
    struct message *messages[2];
    for (size_t count = key_lock_ask(lock, item, messages), index = 0; index < count; index++)
        fanout_send(batch, item->server, messages[index], on_locked);
    if (batch->lock_items_asked < lock->item_count)
        return BATCH_LOCK;
    vet_holders(batch);
    if (!first_replaces_item(batch->waiting, primary))
        copying_seek_gates(batch);
    if (!primary->needs_vetting && !first_replaces_item(batch->waiting, primary))
        fanout_send(batch, primary->server,
                    own_inspect(&batch->thread->loop.blocks, lock->key, primary->server),
                    on_inspected);
    return BATCH_LOCK;
}

/* The course of a batch */

static void leave_hints_if_written(const struct write_batch *batch)
{
    if (batch_has_written(batch))
        holders_leave_hints(&batch->lock.holders, batch->lock.key);
}

/* The primary and the lock stay, and the new secondaries get whatever the home has now. */
static bool replace_secondaries(struct write_batch *batch)
{
    leave_hints_if_written(batch);
    if (batch->stage == BATCH_LOCK || batch->lock.holders.primary == NULL)
        return false;
    const struct server *home = batch->home->server;
    if (!key_lock_renew_holders(&batch->lock))
        return false;
    batch->home = holders_get(&batch->lock.holders, home);
    /* A batch that is aborted must have no message outstanding. */
    if (batch->home == NULL || !batch->home->is_live)
        return false;
    batch->source = batch->lock.holders.primary;
    batch->item = batch->item == ITEM_FETCHED ? ITEM_AT_HOME : batch->item;
    batch->secondaries = SECONDARIES_OUTDATED;
    batch->lost_secondary = batch->has_cleaned = false;
    vet_holders(batch);
    begin_journalling(batch);
    return true;
}

static void abort_batch(struct write_batch *batch)
{
    stop_journalling(batch, JOURNALLING_NEEDLESS);
    leave_hints_if_written(batch);
    LIST_EACH (node, &batch->writes)
        quorum_forget_reply(&batch->thread->loop.blocks, pending_at(node));
    batch->ended(batch, BATCH_ABORTED);
}

static void advance(struct task *task)
{
    static enum batch_stage (*const stages[])(struct write_batch *) = {
        lock, fetch, read_back, clean, seek_rival, await_rival, delete_late};
    struct write_batch *batch = CONTAINER_OF(task, struct write_batch, task);
    /* The extra count keeps a message that is lost at once from ending a stage that still sends. */
    for (batch->outstanding = 1; batch->outstanding == 1;) {
        bool regroups = batch->lost_secondary;
        bool is_due = batch->stage == BATCH_REPLY && !regroups &&
                      !(batch->lost_home && batch->journalling == JOURNALLING_FAILED);
        if (batch->journal_write != NULL && (is_due || batch->journalling == JOURNALLING_EARLY)) {
            journal_check(batch->journal_write, on_journalled, batch);
            return;
        }
        if (is_due) {
            quorum_reply(batch);
            batch->ended(batch, BATCH_DONE);
            return;
        }
        if (batch->lost_home || !key_lock_has_time(&batch->lock) ||
            (regroups && !replace_secondaries(batch))) {
            abort_batch(batch);
            return;
        }
        if (batch->lock_items_asked > 0 &&
            batch->lock.items[batch->lock_items_asked - 1].state == LOCK_BUSY) {
            batch->ended(batch, BATCH_LOCK_BUSY);
            return;
        }
        batch->stage =
            regroups && batch->stage != BATCH_FETCH ? BATCH_READ_BACK : stages[batch->stage](batch);
    }
    batch->outstanding--;
}

static void reset(struct write_batch *batch, struct list *waiting, const size_t *key_count,
                  struct journal *journal,
                  void (*ended)(struct write_batch *batch, enum batch_result result))
{
    memset(batch, 0, offsetof(struct write_batch, lock));
    batch->task.run = advance;
    batch->thread = batch->lock.backends->thread;
    batch->ended = ended;
    batch->waiting = waiting;
    batch->key_count = key_count;
    batch->journal = journal;
    list_init(&batch->writes);
}

void coordinator_start(struct write_batch *batch, struct list *waiting, const size_t *key_count,
                       struct journal *journal,
                       void (*ended)(struct write_batch *batch, enum batch_result result))
{
    reset(batch, waiting, key_count, journal, ended);
    batch->count.is_known = false;
    advance(&batch->task);
}

bool coordinator_can_continue(const struct write_batch *batch)
{
    const struct key_lock *lock = &batch->lock;
    const struct cluster *cluster = batch->thread->cluster;
    HOLDERS_EACH (holder, &lock->holders) {
        if (holder->role != ROLE_REPLICA || !holder->is_live || holder->has_refused)
            return false;
    }
    return batch->leaves_item && batch->home == lock->holders.primary &&
           key_lock_is_exclusive(lock) && !batch->thread->loop.stopping &&
           cluster->flushes_running == 0 && cluster->version == lock->topology->version;
}

void coordinator_continue(struct write_batch *batch)
{
    reset(batch, batch->waiting, batch->key_count, batch->journal, batch->ended);
    batch->lock_items_asked = batch->lock.item_count;
    batch->item = ITEM_AT_HOME;
    advance(&batch->task);
}
