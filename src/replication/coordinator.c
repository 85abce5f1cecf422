#include "replication/coordinator.h"

#include "backend/own_commands.h"
#include "backend/vetting.h"
#include "replication/copy_guard.h"
#include "replication/copying.h"
#include "replication/counting.h"
#include "replication/fanout.h"
#include "replication/journalling.h"
#include "replication/quorum.h"
#include "replication/unlocked.h"

/* Ending */

static void conclude(struct write_batch *batch)
{
    if (journalling_confirm(batch))
        return;
    quorum_reply(batch);
    batch_enter(batch, BATCH_DONE);
}

static void verify_or_conclude(struct write_batch *batch)
{
    if (!copy_guard_verify_lock(batch))
        conclude(batch);
}

static void delete_everywhere(struct write_batch *batch)
{
    batch_enter(batch, BATCH_CLEANING);
    fanout_delete_everywhere(batch, fanout_on_done);
}

static void delete_leftovers(struct write_batch *batch)
{
    const struct holders *holders = &batch->lock.holders;
    /* Until a write has left its hints, a leftover may be needed for a replica that is down. */
    if (batch->has_cleaned || (holders->is_degraded && !batch->has_writers))
        return;
    batch->has_cleaned = true;
    HOLDERS_EACH (holder, holders) {
        if (holder->role == ROLE_LEFTOVER && holder->is_live &&
            holder->server != batch->copies.keeper && !holders_is_alias(holders, holder))
            fanout_delete(batch, holder);
    }
}

/* Bringing the secondaries in line */

static void spread_or_clean(struct write_batch *batch)
{
    batch_enter(batch, BATCH_READING_BACK);
    if (batch->has_diverged && copying_read_back(batch))
        return;
    batch->lock.may_have_rival = unlocked_must_outwait(batch);
    batch_enter(batch, batch->lock.may_have_rival ? BATCH_OUTWAITING : BATCH_CLEANING);
    delete_leftovers(batch);
}

static void verify_prediction(struct write_batch *batch)
{
    counting_verify(batch);
    spread_or_clean(batch);
}

/* Applying the commands */

static void take_reply(struct message *message, enum outcome outcome, const struct reply *reply,
                       bool outdates_secondaries)
{
    struct pending_write *write = message->context;
    struct write_batch *batch = write->batch;
    bool is_predicted = batch->state == BATCH_PREDICTING;
    write->may_have_run = outcome == OUTCOME_ANSWERED || message->was_sent || is_predicted;
    if (reply != NULL) {
        quorum_keep_reply(&batch->thread->loop.blocks, write, reply);
        copying_note_reply(batch, message, reply);
    }
    batch->has_changed_item |= outdates_secondaries || is_predicted;
    batch->has_diverged |= outdates_secondaries && !is_predicted;
    fanout_count_reply(batch, message, outcome);
}

/* The secondaries were sent the same command, so they differ only if the home refused it. */
static void on_applied_everywhere(struct message *message, enum outcome outcome,
                                  const struct reply *reply)
{
    take_reply(message, outcome, reply, reply != NULL && reply_is(reply, REPLY_ERRORS));
}

/* For want of room, memcached deletes the old item under a `set` or an `ms`, and under no other. */
static bool shows_change(const struct message *message, const struct reply *reply)
{
    if (!(message->traits & TRAIT_WRITES) || reply == NULL)
        return (message->traits & TRAIT_WRITES) && message->needs_noop;
    if (slice_equal(reply_bytes(reply), SLICE(ERROR_NO_MEMORY_TO_STORE)))
        return message->verb == VERB_SET || verbs[message->verb].syntax != SYNTAX_STORAGE;
    return !reply_is(reply, REPLIES_WITHOUT_CHANGE);
}

static void on_applied_at_home(struct message *message, enum outcome outcome,
                               const struct reply *reply)
{
    take_reply(message, outcome, reply, shows_change(message, reply));
}

/* Whether every write overwrites the item, and can do so on every secondary. */
static bool can_apply_everywhere(const struct write_batch *batch)
{
    if (!batch_only_overwrites(batch))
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
    bool is_unknown = !pending_writes(write) &&
                      !server_has(batch->home->server, message->needs & ~FEATURE_WIDE_FLAGS);
    const struct holder *target = is_unknown ? holders->primary : batch->home;
    write->message->was_locked = true;
    write->message->server = target->server;
    write->message->queued_at = batch->thread->loop.now;
    message->context = write;
    message->is_clients = true;
    quorum_forget_reply(blocks, write);
    if (batch->home == holders->primary && batch->home != holders->list)
        counters_increment(batch->thread->counters, COUNTER_FAILOVERS);
    fanout_write(batch, target, message, everywhere ? on_applied_everywhere : on_applied_at_home);
    HOLDERS_EACH (holder, holders) {
        if (everywhere && batch_is_secondary(batch, holder))
            fanout_write(batch, holder, message_copy(blocks, write->message), fanout_on_replicated);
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

static void apply(struct write_batch *batch)
{
    const struct holders *holders = &batch->lock.holders;
    const struct server *found_on = batch->copies.found_on;
    bool everywhere = can_apply_everywhere(batch), leaves_item = false;
    /* A delete must reach the secondaries even if the home has just evicted the item. */
    bool must_spread = (found_on != NULL && found_on != batch->home->server) ||
                       first_replaces_item(&batch->writes, holders->primary) ||
                       batch_has_any(batch, message_deletes) || !batch->has_writers ||
                       holders->may_be_elsewhere;
    batch_enter(batch, BATCH_APPLYING);
    batch->has_written = batch->has_writers;
    LIST_EACH (node, &batch->writes) {
        struct pending_write *write = pending_at(node);
        if (pending_writes(write))
            leaves_item = everywhere && write->message->value_length > 0;
        if (write->message->verb != VERB_UNKNOWN)
            send_command(batch, write, everywhere && pending_writes(write));
        else
            must_spread = true;
    }
    if (unlocked_writes(batch))
        unlocked_follow_commands(batch);
    if (everywhere || (holders->pool->replicas == 1 && batch->copies.keeper != batch->home->server))
        delete_leftovers(batch);
    batch->has_changed_item |= everywhere;
    batch->leaves_item = leaves_item;
    bool is_predicted = counting_predict(batch);
    batch->has_diverged = must_spread && !everywhere && !is_predicted;
    if (is_predicted || everywhere)
        batch_enter(batch, is_predicted ? BATCH_PREDICTING : BATCH_SPREADING);
    else
        copying_read_back(batch);
}

/* Fetching */

/* Returns false if no holder is left to ask. */
static bool ask_next_holder(struct write_batch *batch)
{
    const struct holder *end = batch->lock.holders.list + batch->lock.holders.count;
    while (batch->copies.source + 1 < end) {
        const struct holder *source = ++batch->copies.source;
        if (source->is_live && !source->is_suspect &&
            (source->is_inspected || !source->needs_vetting)) {
            copying_fetch(batch);
            return true;
        }
    }
    return false;
}

static void fetch(struct write_batch *batch)
{
    bool is_missing = batch->copies.found_on == NULL &&
                      !first_replaces_item(&batch->writes, batch->lock.holders.primary);
    batch_enter(batch, BATCH_FETCHING);
    if (is_missing && ask_next_holder(batch))
        return;
    /* Commands that have missed an evicted item are sent again only if it has been found. */
    if (is_missing && batch->has_refetched) {
        batch->has_written = batch->has_writers;
        spread_or_clean(batch);
    } else {
        apply(batch);
    }
}

static void fetch_again(struct write_batch *batch)
{
    batch->has_refetched = true;
    batch->has_written = false;
    batch->copies.found_on = NULL;
    batch->copies.source = batch->home;
    LIST_EACH (node, &batch->writes)
        pending_at(node)->may_have_run = false;
    fetch(batch);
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
    struct holder *holder = holders_get(&batch->lock.holders, message->server);
    holder->has_item = own_found_item(reply);
    holder->item_cas = holder->has_item ? cas_in_reply(reply) : 0;
    holder->is_inspected = outcome == OUTCOME_ANSWERED;
    if (holder == batch->lock.holders.primary && holder->has_item)
        batch->copies.found_on = message->server;
    fanout_count_reply(batch, message, outcome);
}

static void on_vetted(void *context, const struct vetting_result *result)
{
    struct write_batch *batch = context;
    struct holder *holder = holders_get(&batch->lock.holders, result->server);
    holder->is_inspected = result->age != AGE_UNKNOWN;
    holder->has_item = result->age == AGE_FRESH;
    holder->item_cas = holder->has_item ? result->cas : 0;
    holder->lacks_mark = result->lacks_mark;
    if (holder == batch->lock.holders.primary && result->age == AGE_FRESH)
        batch->copies.found_on = result->server;
    fanout_count_reply(batch, &(struct message){.server = result->server},
                       holder->is_inspected ? OUTCOME_ANSWERED : OUTCOME_LOST);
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

/* A `set` needs to know nothing of the item, and a mere copy must know what it may replace. */
static void look_at_holders(struct write_batch *batch)
{
    struct key_lock *lock = &batch->lock;
    const struct holder *primary = lock->holders.primary;
    lock->is_likely_busy = false;
    vet_holders(batch);
    if (first_replaces_item(batch->waiting, primary))
        return;
    copy_guard_seek_gates(batch);
    bool only_copies = !pending_writes(pending_at(batch->waiting->next));
    HOLDERS_EACH (holder, &lock->holders) {
        if (!holder->needs_vetting &&
            (holder == primary || (only_copies && holder->is_live && holder->role == ROLE_REPLICA)))
            fanout_send(batch, holder->server,
                        own_inspect(&batch->thread->loop.blocks, lock->key, holder->server),
                        on_inspected);
    }
}

static void ask_for_lock(struct write_batch *batch)
{
    struct key_lock *lock = &batch->lock;
    struct lock_item *item = &lock->items[lock->items_asked++];
    struct message *messages[2];
    for (size_t count = key_lock_ask(lock, item, messages), index = 0; index < count; index++)
        fanout_send(batch, item->server, messages[index], on_locked);
    if (lock->items_asked == lock->item_count && !lock->is_likely_busy)
        look_at_holders(batch);
}

static void take_writes(struct write_batch *batch)
{
    const struct holder *primary = batch->lock.holders.primary;
    copy_guard_begin_writes(batch);
    quorum_admit(batch);
    batch->copies.source = batch->home = primary;
    if (list_is_empty(&batch->writes)) {
        batch_enter(batch, BATCH_CLEANING);
    } else if (primary == NULL) {
        spread_or_clean(batch);
    } else {
        if (first_replaces_item(&batch->writes, primary))
            batch->copies.found_on = NULL;
        batch_enter(batch, BATCH_FETCHING);
        journalling_begin(batch);
    }
}

static void go_on_locking(struct write_batch *batch)
{
    const struct key_lock *lock = &batch->lock;
    if (lock->items_asked > 0 && lock->items[lock->items_asked - 1].state == LOCK_BUSY)
        batch_enter(batch, BATCH_BUSY);
    else if (lock->items_asked < lock->item_count)
        ask_for_lock(batch);
    else if (lock->is_likely_busy && lock->item_count > 0)
        look_at_holders(batch);
    else
        take_writes(batch);
}

/* The course of a batch */

static void leave_hints_if_written(const struct write_batch *batch)
{
    if (batch->has_written)
        holders_leave_hints(&batch->lock.holders, batch->lock.key);
}

static void abort_batch(struct write_batch *batch)
{
    journalling_stop(batch);
    leave_hints_if_written(batch);
    LIST_EACH (node, &batch->writes)
        quorum_forget_reply(&batch->thread->loop.blocks, pending_at(node));
    batch_enter(batch, BATCH_ABORTED);
}

static bool renew_holders(struct write_batch *batch)
{
    if (batch->state == BATCH_LOCKING || batch->lock.holders.primary == NULL ||
        batch->regroups++ == MOST_HOLDERS)
        return false;
    const struct server *home = batch->home->server;
    if (!key_lock_renew_holders(&batch->lock))
        return false;
    batch->home = holders_get(&batch->lock.holders, home);
    return batch->home != NULL && batch->home->is_live;
}

/* The primary and the lock stay, and the new secondaries get whatever the home has now. */
static void regroup(struct write_batch *batch)
{
    leave_hints_if_written(batch);
    if (!renew_holders(batch)) {
        abort_batch(batch);
        return;
    }
    struct copies *copies = &batch->copies;
    copies->source = batch->lock.holders.primary;
    copies->found_on = copies->found_on != NULL ? batch->home->server : NULL;
    batch->has_diverged = true;
    batch->must_regroup = batch->has_cleaned = false;
    if (batch->state > BATCH_SPREADING)
        batch_enter(batch, BATCH_SPREADING);
    vet_holders(batch);
    journalling_begin(batch);
}

/* Once every holder has the result, only the lock or the journal can still fail the writes. */
static bool has_to_abort(const struct write_batch *batch)
{
    bool is_complete =
        batch->state >= BATCH_CLEANING && batch->state <= BATCH_CONFIRMING && !batch->must_regroup;
    if (!is_complete)
        return batch->must_abort || !key_lock_has_time(&batch->lock);
    return batch->must_abort && (batch->state == BATCH_VERIFYING || batch->journalling.has_failed);
}

/* What follows each state, once its messages have finished. */
static void (*const steps[BATCH_DONE])(struct write_batch *) = {
    [BATCH_LOCKING] = go_on_locking,
    [BATCH_OPENING] = fetch,
    [BATCH_FETCHING] = fetch,
    [BATCH_APPLYING] = spread_or_clean,
    [BATCH_PREDICTING] = verify_prediction,
    [BATCH_EVICTED] = fetch_again,
    [BATCH_READING_BACK] = spread_or_clean,
    [BATCH_SPREADING] = spread_or_clean,
    [BATCH_OUTWAITING] = unlocked_outwait_rival,
    [BATCH_CLEANING] = verify_or_conclude,
    [BATCH_VERIFYING] = conclude,
    [BATCH_CONFIRMING] = conclude,
    [BATCH_LATE] = delete_everywhere,
};

static void advance(struct task *task)
{
    struct write_batch *batch = CONTAINER_OF(task, struct write_batch, task);
    /* The extra count keeps a message that is lost at once from ending a step that still sends. */
    for (batch->outstanding = 1; batch->outstanding == 1 && batch->state < BATCH_DONE;) {
        if (has_to_abort(batch))
            abort_batch(batch);
        else if (batch->must_regroup)
            regroup(batch);
        else
            steps[batch->state](batch);
    }
    batch->outstanding--;
    if (batch->state >= BATCH_DONE)
        batch->ended(batch);
}

static void reset(struct write_batch *batch, struct list *waiting, const size_t *key_count,
                  struct journal *journal, void (*ended)(struct write_batch *batch))
{
    memset(batch, 0, offsetof(struct write_batch, lock));
    batch->task.run = advance;
    batch->thread = batch->lock.backends->thread;
    batch->ended = ended;
    batch->waiting = waiting;
    batch->key_count = key_count;
    batch->journalling.journal = journal;
    list_init(&batch->writes);
}

void coordinator_start(struct write_batch *batch, struct list *waiting, const size_t *key_count,
                       struct journal *journal, void (*ended)(struct write_batch *batch))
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
    reset(batch, batch->waiting, batch->key_count, batch->journalling.journal, batch->ended);
    batch->copies.found_on = batch->lock.holders.primary->server;
    advance(&batch->task);
}
