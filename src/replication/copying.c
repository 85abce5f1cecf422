#include "replication/copying.h"

#include "backend/own_commands.h"
#include "base/decimal.h"
#include "replication/copy_guard.h"
#include "replication/fanout.h"

#define HITS (REPLY_BIT(REPLY_VALUE) | REPLY_BIT(REPLY_META_VALUE))
#define STORED (REPLY_BIT(REPLY_STORED) | REPLY_BIT(REPLY_META_DONE))
#define VANISHED (REPLY_BIT(REPLY_NOT_FOUND) | REPLY_BIT(REPLY_META_NOT_FOUND))

/* Reading */

static void ask_for_item(struct write_batch *batch, const struct holder *holder,
                         message_callback *done)
{
    batch->copies.debt_changes = batch->thread->cluster->fleets.debt_changes;
    batch->copies.asked_at = clock_milliseconds();
    fanout_send(batch, holder->server,
                own_fetch(&batch->thread->loop.blocks, batch->lock.key, holder->server), done);
}

/* A full server evicts a lock only after a while, so a write that is quick need not ask. */
static bool is_item_old(const struct write_batch *batch)
{
    return clock_milliseconds() - batch->copies.asked_at >= OLD_ITEM_MS;
}

static bool is_hit(const struct reply *reply)
{
    return reply != NULL && reply_is(reply, HITS);
}

static bool is_out_of_memory(const struct reply *reply)
{
    return reply != NULL && slice_starts_with(reply->line, SLICE("SERVER_ERROR out of memory"));
}

/* Whatever changes the lifetime of a leftover also moves it, so its CAS value need not match. */
static bool is_as_dumped(const struct write_batch *batch, const struct holder *holder,
                         const struct item *item)
{
    const struct dump_entry *dumped = &batch->copies.dumped;
    return dumped->server == holder->server && dumped->exptime >= 0 &&
           (dumped->cas == item->cas ||
            (holder->role == ROLE_LEFTOVER && !batch->lock.holders.is_degraded));
}

static struct item item_on(const struct write_batch *batch, const struct holder *holder,
                           const struct reply *hit)
{
    int64_t now = time(NULL);
    struct item item = item_from_reply(hit, now);
    if (!item.has_lifetime && batch->copies.knows_exptime)
        item_set_lifetime(&item, batch->copies.exptime, now);
    else if (!item.has_lifetime && is_as_dumped(batch, holder, &item))
        item_set_lifetime(&item, batch->copies.dumped.exptime, now);
    /* In a fleet it may be from an outage's first second, which no copy may prolong. */
    if (batch->lock.holders.pool->fleet != NULL && holder->role != ROLE_REPLICA &&
        item.exptime == 1)
        item.is_worth_copying = false;
    return item;
}

void copying_note_reply(struct write_batch *batch, const struct message *message,
                        const struct reply *reply)
{
    enum syntax syntax = verbs[message->verb].syntax;
    bool sets_lifetime = syntax == SYNTAX_STORAGE
                             ? !message_keeps_lifetime(message)
                             : syntax == SYNTAX_TOUCH ||
                                   (syntax == SYNTAX_RETRIEVAL && (message->traits & TRAIT_WRITES));
    if (sets_lifetime && reply_is(reply, STORED | REPLY_BIT(REPLY_TOUCHED) | HITS)) {
        batch->copies.exptime = lifetime_capped(
            message->exptime, (struct lifetime_cap){message->lifetime_cap, time(NULL)});
        batch->copies.knows_exptime = true;
    }
}

/* Storing */

static bool has_memory_for(const struct write_batch *batch, const struct item *item)
{
    return item->value.length <= MEMORY_ALLOWANCE ||
           item->value.length * batch->lock.holders.pool->replicas <=
               thread_spare_memory(batch->thread);
}

static bool can_copy(struct write_batch *batch, const struct item *item,
                     const struct holder *source, const struct holder *target)
{
    bool has_room = key_lock_is_exclusive(&batch->lock) &&
                    !(target->lacks_mark && target->role == ROLE_REPLICA);
    batch->copies.is_refused |= !has_room;
    return item->has_lifetime && has_room && copy_guard_allows(batch, source, target) &&
           item_fits(batch->lock.key, item, target->server->features);
}

/* Returns the target's own number for the token that clients know, or 0 to let it choose. */
static uint64_t cas_for(const struct write_batch *batch, uint64_t cas, const struct server *source,
                        const struct holder *target)
{
    const struct pool_config *pool = batch->lock.holders.pool;
    if (cas != 0 && pool->cas_tokens == CAS_TOKENS_UNIQUE)
        cas += source->cas_offset - target->server->cas_offset;
    /* Only a new ring's mark trusts a large number. */
    bool needs_age =
        target->needs_vetting && (target->role != ROLE_REPLICA || target->quarantine_mark != 0);
    /*
     * Any mark, even one of a later day, takes a small number for the item's age. Such a number is
     * the target's own, and after a restart it would make the item newer than marks to come.
     */
    bool tells_age = cas < CAS_COUNT_LIMIT && server_tells_age(target->server, pool);
    return needs_age || tells_age ? 0 : cas;
}

static void send_item(struct write_batch *batch, const struct holder *source,
                      const struct holder *target, struct item item, bool replaces,
                      message_callback *done)
{
    struct command_storage storage;
    item.cas = cas_for(batch, item.cas, source->server, target);
    /* A copy that no write of this batch stands behind replaces only what was there before it. */
    bool is_guarded = target->is_inspected && !batch->has_writers;
    struct replacement replacement = {replaces && (!is_guarded || target->has_item),
                                      is_guarded ? target->item_cas : 0};
    struct command command =
        item_storing(batch->lock.key, &item, replacement, target->server->features, &storage);
    struct message *copy = own_command(&batch->thread->loop.blocks, &command, item.value);
    /* One that waits too long for its connection counts as lost, and the item is read again. */
    if (target != batch->lock.holders.primary)
        copy->send_by =
            (uint32_t)(clock_milliseconds() + OLD_ITEM_MS * (UINT64_C(2) + batch->regroups)) | 1;
    fanout_write(batch, target, copy, done);
    copy_guard_follow(batch, source, target);
}

static void count_copy(struct write_batch *batch, const struct message *message, bool is_migration)
{
    struct counters *counters = batch->thread->counters;
    bool is_by_mover = batch->copies.dumped.server != NULL && !batch->copies.dumped.is_refill;
    counters_add(counters, COUNTER_REPLICAS_REFILLED,
                 batch->copies.dumped.is_refill && !is_migration);
    counters_increment(counters, is_by_mover    ? COUNTER_MOVED_IN_BACKGROUND
                                 : is_migration ? COUNTER_MOVED_ON_DEMAND
                                                : COUNTER_REPLICAS_REPAIRED);
    if (is_by_mover || is_migration)
        counters_add(counters, COUNTER_BYTES_MOVED, message->value_length - 2);
    batch->copies.is_counted = true;
}

/* Fetching */

static void on_primary_filled(struct message *message, enum outcome outcome,
                              const struct reply *reply)
{
    struct write_batch *batch = message->context;
    batch->copies.is_refused |= is_out_of_memory(reply);
    /* If it was dropped for being late, taking it back would delete the next lock holder's item. */
    if (outcome != OUTCOME_ANSWERED && !message->was_sent)
        batch->lock.holders.primary->has_copy = false;
    if (reply != NULL && reply_is(reply, REPLY_ERRORS))
        batch_stay_at_source(batch);
    else if (reply != NULL)
        count_copy(batch, message,
                   batch->copies.source->role == ROLE_LEFTOVER ||
                       holder_is_new_replica(batch->lock.holders.primary, batch->lock.topology));
    fanout_count_reply(batch, message, outcome);
}

/* A delete that finds nothing at the home counts as no change, so it may not reach the source. */
static void drop_item_if_deleted(struct write_batch *batch)
{
    LIST_EACH (node, &batch->writes) {
        if ((pending_at(node)->message->traits & TRAIT_OVERWRITES)) {
            fanout_delete(batch, batch->copies.source);
            return;
        }
    }
}

static void fill_primary(struct write_batch *batch, const struct item *item)
{
    const struct holder *primary = batch->lock.holders.primary;
    if (!key_lock_has_time(&batch->lock) || !has_memory_for(batch, item)) {
        batch->must_abort = true;
    } else if (item->has_lifetime && !item->is_worth_copying) {
        drop_item_if_deleted(batch);
    } else if (can_copy(batch, item, batch->copies.source, primary)) {
        batch->copies.found_on = batch->copies.source->server;
        batch->copies.knows_exptime = true;
        batch->copies.exptime = item->exptime;
        send_item(batch, batch->copies.source, primary, *item, false, on_primary_filled);
    } else {
        batch_stay_at_source(batch);
    }
}

static bool has_command(const struct message *message)
{
    return message->verb != VERB_UNKNOWN;
}

/* Without meta commands, a refill knows the lifetime only on the replica that it has dumped. */
static bool awaits_dumped_replica(struct write_batch *batch, const struct item *item)
{
    const struct dump_entry *dumped = &batch->copies.dumped;
    const struct holder *holder = holders_get(&batch->lock.holders, dumped->server);
    return !item->has_lifetime && dumped->is_refill && holder != NULL &&
           holder > batch->copies.source && !batch_has_any(batch, has_command);
}

static void on_fetched(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct write_batch *batch = message->context;
    backends_give_back_win(batch->lock.backends, message, reply);
    if (is_hit(reply)) {
        struct item item = item_on(batch, batch->copies.source, reply);
        if (!awaits_dumped_replica(batch, &item))
            fill_primary(batch, &item);
    }
    fanout_count_reply(batch, message, outcome);
}

void copying_fetch(struct write_batch *batch)
{
    ask_for_item(batch, batch->copies.source, on_fetched);
}

/* Repeating commands where an item cannot be copied */

static uint64_t digest_of(const struct item *item)
{
    return hash_of(HASH_XXH3, item->value) + item->flags;
}

static void on_compared(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct write_batch *batch = message->context;
    backends_give_back_win(batch->lock.backends, message, reply);
    struct item item = is_hit(reply) ? item_from_reply(reply, time(NULL)) : (struct item){0};
    if (reply != NULL && reply->kind != REPLY_META_MISS &&
        (!is_hit(reply) || digest_of(&item) != batch->copies.digest))
        fanout_delete(batch, holders_get(&batch->lock.holders, message->server));
    fanout_count_reply(batch, message, outcome);
}

/* A secondary had the same item or none, so the same commands mostly lead to the same item. */
static void repeat_and_compare(struct write_batch *batch, const struct holder *holder)
{
    LIST_EACH (node, &batch->writes) {
        const struct pending_write *write = pending_at(node);
        if (!batch->copies.has_spread && write->reply.length > 0 &&
            message_keeps_lifetime(write->message) &&
            reply_is(&write->reply, STORED | REPLY_BIT(REPLY_NUMBER)))
            fanout_send(batch, holder->server,
                        message_copy(&batch->thread->loop.blocks, write->message), fanout_on_done);
    }
    ask_for_item(batch, holder, on_compared);
}

static void on_counted(struct message *message, enum outcome outcome, const struct reply *reply)
{
    const struct pending_write *write = message->context;
    struct write_batch *batch = write->batch;
    if (reply != NULL && !slice_equal(reply->line, write->reply.line))
        fanout_delete(batch, holders_get(&batch->lock.holders, message->server));
    fanout_count_reply(batch, message, outcome);
}

/* The replies must still be there when the secondaries' come, so there may be no early reply. */
static bool only_counted(const struct write_batch *batch)
{
    LIST_EACH (node, &batch->writes) {
        const struct pending_write *write = pending_at(node);
        if (verbs[write->message->verb].syntax != SYNTAX_ARITHMETIC || write->reply.length == 0 ||
            write->reply.kind != REPLY_NUMBER)
            return false;
    }
    return !list_is_empty(&batch->writes) && !batch->copies.has_spread &&
           batch->lock.holders.pool->write_quorum == QUORUM_ALL &&
           key_lock_is_exclusive(&batch->lock);
}

/* The home has evicted a counter just after counting, so the secondaries have the only copies. */
static void count_again(struct write_batch *batch, const struct holder *holder)
{
    LIST_EACH (node, &batch->writes) {
        struct message *message =
            message_copy(&batch->thread->loop.blocks, pending_at(node)->message);
        message->context = pending_at(node);
        fanout_send(batch, holder->server, message, on_counted);
    }
}

/* Spreading */

static bool needs_copy(const struct write_batch *batch, const struct holder *holder)
{
    return batch_is_secondary(batch, holder) &&
           (batch->has_writers || holder->server != batch->copies.found_on);
}

static void on_copied(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct write_batch *batch = message->context;
    bool is_stored = reply != NULL && reply_is(reply, STORED);
    batch->copies.is_refused |= is_out_of_memory(reply);
    /* On a full server, the copy itself may have evicted the item that it was to replace. */
    if (reply != NULL && reply_is(reply, VANISHED)) {
        holders_get(&batch->lock.holders, message->server)->has_item = false;
        batch->has_diverged = true;
    }
    if (is_stored && message->server == batch->lock.holders.primary->server)
        batch->copies.keeper = NULL;
    else if (is_stored && (!batch->has_writers || is_item_old(batch)))
        copy_guard_check_lock(batch, holders_get(&batch->lock.holders, message->server));
    if (is_stored && !batch->has_writers && !batch->copies.is_counted)
        count_copy(batch, message, false);
    fanout_on_replicated(message, outcome, reply);
}

/*
 * A command that set the lifetime since the dump has reached every live replica. So where the item
 * is still missing, it has only been counted or added to, and the dump's lifetime holds.
 */
static void add_as_dumped(struct write_batch *batch, const struct holder *holder, struct item item)
{
    const struct dump_entry *dumped = &batch->copies.dumped;
    if (!(dumped->is_refill || batch->home->role == ROLE_REPLICA) ||
        dumped->server != batch->home->server || dumped->exptime < 0)
        return;
    item_set_lifetime(&item, dumped->exptime, time(NULL));
    item_shorten(&item);
    if (item.is_worth_copying && can_copy(batch, &item, batch->home, holder))
        send_item(batch, batch->home, holder, item, false, on_copied);
}

static void note_count(struct write_batch *batch, const struct item *item)
{
    struct known_count *count = &batch->count;
    struct slice digits = {item->value.data, item->value.length - 2};
    *count = (struct known_count){
        .exptime = item->exptime, .flags = item->flags, .debt_changes = batch->copies.debt_changes};
    count->is_known = item->has_lifetime && item->is_worth_copying && !item->is_base64 &&
                      decimal_parse(digits, &count->value) &&
                      (digits.length == 1 || digits.data[0] != '0');
}

static void spread(struct write_batch *batch, const struct reply *reply)
{
    struct item item = is_hit(reply) ? item_on(batch, batch->home, reply) : (struct item){0};
    /* A copy that outlived its original would be fetched back, and so never expire. */
    item_shorten(&item);
    note_count(batch, &item);
    bool is_wanted = item.is_worth_copying && has_memory_for(batch, &item);
    bool repeats = is_hit(reply) && !item.has_lifetime && key_lock_is_exclusive(&batch->lock);
    /* The item may have been touched since the dump, and each replica has its copy if so. */
    bool replaces = reply == NULL || reply->kind != REPLY_VALUE || batch->copies.knows_exptime ||
                    batch->has_writers;
    batch->copies.digest = repeats ? digest_of(&item) : 0;
    HOLDERS_EACH (holder, &batch->lock.holders) {
        if (!needs_copy(batch, holder))
            continue;
        if (is_wanted && can_copy(batch, &item, batch->home, holder))
            send_item(batch, batch->home, holder, item, replaces, on_copied);
        else if (repeats)
            repeat_and_compare(batch, holder);
        else if (!is_hit(reply) && only_counted(batch))
            count_again(batch, holder);
        else if (batch->has_writers)
            fanout_delete(batch, holder);
        if (repeats)
            add_as_dumped(batch, holder, item);
    }
    batch->copies.is_refused |= is_hit(reply) && !key_lock_is_exclusive(&batch->lock);
    batch->copies.has_spread = true;
}

static bool shows_eviction(const struct write_batch *batch, const struct reply *reply)
{
    return (reply == NULL || reply->kind == REPLY_META_MISS) && !batch->has_changed_item &&
           batch->copies.found_on == batch->home->server &&
           batch->home == batch->lock.holders.primary && batch->home->role == ROLE_REPLICA &&
           !batch->has_refetched && batch->state == BATCH_APPLYING &&
           !batch->journalling.is_renewed;
}

static void on_read_back(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct write_batch *batch = message->context;
    backends_give_back_win(batch->lock.backends, message, reply);
    batch->must_abort |= !key_lock_has_time(&batch->lock);
    batch->leaves_item = is_hit(reply);
    if (outcome == OUTCOME_ANSWERED && shows_eviction(batch, reply)) {
        batch_enter(batch, BATCH_EVICTED);
    } else if (outcome == OUTCOME_ANSWERED && is_item_old(batch) && !batch->copies.is_read_again) {
        /* The batch has been held up, and reads the item once more if a secondary needs it. */
        batch->copies.is_read_again = true;
    } else if (outcome == OUTCOME_ANSWERED && !batch->must_abort) {
        if (batch->has_diverged)
            spread(batch, reply);
        batch->has_diverged = false;
        batch_enter(batch, BATCH_SPREADING);
    }
    fanout_count_reply(batch, message, outcome);
}

bool copying_read_back(struct write_batch *batch)
{
    HOLDERS_EACH (holder, &batch->lock.holders) {
        if (needs_copy(batch, holder)) {
            ask_for_item(batch, batch->home, on_read_back);
            return true;
        }
    }
    return false;
}

bool copying_replace(struct write_batch *batch, const struct item *item, message_callback *done)
{
    HOLDERS_EACH (holder, &batch->lock.holders) {
        if (holder != batch->home && !can_copy(batch, item, batch->home, holder))
            return false;
    }
    struct command command = {VERB_REPLACE, .key = batch->lock.key, .flags = item->flags,
                              .exptime = item->exptime};
    command.traits = verbs[VERB_REPLACE].traits;
    command.has_value = true;
    command.value_length = (uint32_t)item->value.length - 2;
    HOLDERS_EACH (holder, &batch->lock.holders) {
        if (holder == batch->home)
            continue;
        fanout_write(batch, holder, own_command(&batch->thread->loop.blocks, &command, item->value),
                     done);
        copy_guard_follow(batch, batch->home, holder);
    }
    batch->copies.has_spread = true;
    return true;
}
