#include "proxy/turn.h"

#include "proxy/boarding.h"
#include "proxy/delivery.h"
#include "proxy/router.h"

#define UNCHANGED                                                                         \
    (REPLY_BIT(REPLY_NOT_STORED) | REPLY_BIT(REPLY_EXISTS) | REPLY_BIT(REPLY_NOT_FOUND) | \
     REPLY_BIT(REPLY_META_NOT_STORED) | REPLY_BIT(REPLY_META_EXISTS) |                    \
     REPLY_BIT(REPLY_META_MISS) | REPLY_BIT(REPLY_META_NOT_FOUND))

/* A copy on a stand-in needs a hint to remove it, and only a write leaves one. */
static bool is_secondary(const struct turn *turn, const struct holder *holder)
{
    return holder->is_live && holder != turn->claim.holders.primary &&
           (holder->role == ROLE_REPLICA || (holder->role == ROLE_STAND_IN && turn->has_writers));
}

/* Steps */

static void send_to(struct turn *turn, struct server *server, step_handler *ended, void *subject,
                    struct message *message)
{
    turn->outstanding++;
    holders_get(&turn->claim.holders, server)->unanswered++;
    step_send(turn->claim.worker, server, (struct step_sender){ended, turn, subject}, message);
}

static void note_loss(struct turn *turn, struct holder *holder)
{
    struct worker *worker = turn->claim.worker;
    if (turn->has_writers)
        router_hint_if_out(worker, holder->server, turn->claim.key);
    if (holder == turn->claim.holders.primary)
        turn->lost_primary = true;
    /* A server that a reload has just dropped needs nothing but that hint. */
    else if (worker_find_upstream(worker, holder->server) != NULL)
        turn->lost_another = holder->has_refused = true;
}

/* Every handler ends with this. */
static void on_step(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    struct holder *holder = holders_get(&turn->claim.holders, step->server);
    holder->unanswered--;
    if (step->is_lost)
        note_loss(turn, holder);
    if (--turn->outstanding == 0)
        loop_defer(&turn->claim.worker->loop, &turn->task);
    else if (!list_is_empty(&turn->riders) && boarding_may_tell_early(turn))
        boarding_tell_all(turn);
}

static void send_write(struct turn *turn, const struct holder *holder, step_handler *ended,
                       void *subject, struct message *message)
{
    if (holder->role == ROLE_STAND_IN && (message->traits & TRAIT_WRITES))
        message->lifetime_cap = (uint32_t)(turn->claim.holders.pool->failover_ttl / SECOND_MS);
    send_to(turn, holder->server, ended, subject, message);
}

static void send_meta(struct turn *turn, const struct holder *holder, step_handler *ended,
                      enum verb verb, const char *flags)
{
    send_to(turn, holder->server, ended, NULL,
            step_meta(turn->claim.worker, verb, turn->claim.key, flags));
}

/* A server that is out of memory may keep the old item. */
static void on_replicated(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    struct holder *holder = holders_get(&turn->claim.holders, step->server);
    if (reply != NULL && reply_is(reply, REPLY_ERRORS) && turn->has_writers) {
        holder->has_refused = true;
        send_meta(turn, holder, on_step, VERB_META_DELETE, "");
    }
    on_step(step, reply);
}

static void send_item(struct turn *turn, const struct holder *holder, const struct item *item,
                      bool replaces)
{
    struct command_storage storage;
    struct command command = item_storing(turn->claim.key, item, replaces, &storage);
    send_write(turn, holder, replaces ? on_replicated : on_step, NULL,
               step_command(turn->claim.worker, &command, item->value));
}

static bool has_memory_for(const struct turn *turn, const struct item *item)
{
    return item->value.length <= SMALL_ALLOWANCE ||
           item->value.length * turn->claim.holders.pool->replicas <=
               worker_spare_memory(turn->claim.worker);
}

static void count_copy(struct turn *turn, const struct item *item, bool is_migration)
{
    struct worker *worker = turn->claim.worker;
    worker_count(worker, turn->is_by_mover ? COUNTER_MOVED_IN_BACKGROUND
                         : is_migration    ? COUNTER_MOVED_ON_DEMAND
                                           : COUNTER_REPLICAS_REPAIRED);
    if (turn->is_by_mover || is_migration)
        counters_add(worker->counters, COUNTER_BYTES_MOVED, item->value.length - 2);
}

/* Cleaning */

static void finish(struct turn *turn)
{
    boarding_tell_all(turn);
    turn->ended(turn, TURN_DONE);
}

static void delete_leftovers(struct turn *turn)
{
    /* Until a write has left its hints, a leftover may be needed for a replica that is down. */
    if (turn->has_cleaned || (turn->claim.holders.is_degraded && !turn->has_writers))
        return;
    turn->has_cleaned = true;
    HOLDERS_EACH (holder, &turn->claim.holders) {
        if (holder->role == ROLE_LEFTOVER && holder->is_live &&
            !holders_is_alias(&turn->claim.holders, holder))
            send_meta(turn, holder, on_step, VERB_META_DELETE, "");
    }
}

static void clean(struct turn *turn)
{
    turn->stage = finish;
    delete_leftovers(turn);
}

/* Spreading */

static bool needs_copy(const struct turn *turn, const struct holder *holder)
{
    return is_secondary(turn, holder) &&
           (turn->has_writers || !turn->has_fetched || holder != turn->source);
}

static void spread(struct turn *turn, const struct reply *reply)
{
    struct item item = {0};
    if (reply->kind == REPLY_META_VALUE)
        item = item_from_reply(reply, time(NULL));
    /* A copy that outlived its original would be fetched back, and so never expire. */
    item_shorten(&item);
    bool copies = item.is_worth_copying && has_memory_for(turn, &item);
    bool has_copied = false;
    HOLDERS_EACH (holder, &turn->claim.holders) {
        if (needs_copy(turn, holder) && copies)
            send_item(turn, holder, &item, true);
        else if (needs_copy(turn, holder) && turn->has_writers)
            send_meta(turn, holder, on_step, VERB_META_DELETE, "");
        has_copied |= needs_copy(turn, holder) && copies;
    }
    if (has_copied && !turn->has_writers && !turn->has_fetched)
        count_copy(turn, &item, false);
}

static void on_read_back(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    step_give_back_win(turn->claim.worker, step, reply);
    turn->lost_primary |= !claim_has_time(&turn->claim);
    if (!step->is_lost && !turn->lost_primary) {
        if (turn->must_spread)
            spread(turn, reply);
        turn->is_committed = true;
    }
    on_step(step, reply);
}

static void read_back(struct turn *turn)
{
    turn->stage = clean;
    turn->is_committed = false;
    HOLDERS_EACH (holder, &turn->claim.holders) {
        if (needs_copy(turn, holder)) {
            send_meta(turn, turn->claim.holders.primary, on_read_back, VERB_META_GET, ITEM_FLAGS);
            return;
        }
    }
}

/* Applying */

static void after_writing_in_parallel(struct turn *turn)
{
    if (turn->must_spread)
        read_back(turn);
    else
        clean(turn);
}

static void on_applied(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    struct rider *rider = step->sender.subject;
    rider->may_have_run = !step->is_lost || step->message.was_sent;
    if (reply != NULL)
        boarding_keep_reply(turn, rider, reply);
    if (turn->is_parallel && reply != NULL && reply_is(reply, REPLY_ERRORS)) {
        turn->must_spread = true;
        turn->is_committed = false;
    } else if (!turn->is_parallel && (rider_traits(rider) & TRAIT_WRITES)) {
        turn->must_spread |= reply != NULL ? !reply_is(reply, UNCHANGED) : step->message.needs_noop;
    }
    on_step(step, reply);
}

static void send_command(struct turn *turn, const struct holder *holder, struct rider *rider)
{
    struct message *message = step_copy(turn->claim.worker, rider->message);
    bool is_primary = holder == turn->claim.holders.primary;
    if (is_primary && holder != turn->claim.holders.list)
        worker_count(turn->claim.worker, COUNTER_FAILOVERS);
    send_write(turn, holder, is_primary ? on_applied : on_replicated, is_primary ? rider : NULL,
               message);
}

static void apply(struct turn *turn)
{
    turn->has_written = turn->has_writers;
    turn->must_spread = !turn->is_parallel && (turn->has_fetched || !turn->has_writers ||
                                               turn->claim.holders.is_elsewhere);
    LIST_EACH (node, &turn->riders) {
        struct rider *rider = rider_at(node);
        turn->must_spread |= rider->message == NULL;
        HOLDERS_EACH (holder, &turn->claim.holders) {
            if (rider->message != NULL && (holder == turn->claim.holders.primary ||
                                           (turn->is_parallel && is_secondary(turn, holder))))
                send_command(turn, holder, rider);
        }
    }
    if (turn->is_parallel || turn->claim.holders.pool->replicas == 1)
        delete_leftovers(turn);
    turn->is_committed = turn->is_parallel;
    if (turn->is_parallel)
        turn->stage = after_writing_in_parallel;
    else
        read_back(turn);
}

/* Fetching */

static void on_fetched(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    step_give_back_win(turn->claim.worker, step, reply);
    if (reply != NULL && reply->kind == REPLY_META_VALUE) {
        struct item item = item_from_reply(reply, time(NULL));
        if (!claim_has_time(&turn->claim) || !has_memory_for(turn, &item)) {
            turn->lost_primary = true;
        } else if (item.is_worth_copying) {
            count_copy(turn, &item,
                       turn->source->role == ROLE_LEFTOVER ||
                           holder_is_newcomer(turn->claim.holders.primary, turn->claim.topology));
            send_item(turn, turn->claim.holders.primary, &item, false);
            turn->primary_has_item = turn->has_fetched = true;
        }
    }
    on_step(step, reply);
}

static void fetch(struct turn *turn)
{
    const struct holder *end = turn->claim.holders.list + turn->claim.holders.count;
    turn->stage = fetch;
    while (!turn->primary_has_item && turn->source + 1 < end) {
        turn->source++;
        if (turn->source->is_live && !turn->source->is_suspect) {
            send_meta(turn, turn->source, on_fetched, VERB_META_GET, ITEM_FLAGS);
            return;
        }
    }
    apply(turn);
}

/* Locking */

static void on_locked(const struct step *step, const struct reply *reply)
{
    claim_note_lock(step->sender.subject, reply);
    on_step(step, reply);
}

static void on_probed(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    turn->primary_has_item = reply != NULL && reply->kind == REPLY_META_DEBUG;
    on_step(step, reply);
}

static void lock(struct turn *turn)
{
    struct claim *claim = &turn->claim;
    if (turn->locks_asked == claim->lock_count) {
        boarding_take_riders(turn);
        turn->source = claim->holders.primary;
        turn->stage = list_is_empty(&turn->riders) ? finish : turn->source == NULL ? clean : fetch;
        return;
    }
    struct lock *next = &claim->locks[turn->locks_asked++];
    send_to(turn, next->server, on_locked, next, claim_lock_request(claim));
    /* Unlike mg, me does not win a stale item. */
    if (turn->locks_asked == claim->lock_count &&
        !rider_ignores_old_item(rider_at(turn->waiting->next)))
        send_meta(turn, turn->claim.holders.primary, on_probed, VERB_META_DEBUG, "");
}

/* The course of a turn */

/* The primary and the lock stay; the others get whatever the primary has now. */
static bool regroup(struct turn *turn)
{
    if (turn->has_written)
        holders_leave_hints(&turn->claim.holders, turn->claim.key);
    if (turn->claim.holders.primary == NULL || !claim_regroup(&turn->claim))
        return false;
    turn->lost_another = turn->has_fetched = turn->has_cleaned = false;
    turn->must_spread = true;
    turn->source = turn->claim.holders.primary;
    if (turn->stage != fetch)
        turn->stage = read_back;
    return true;
}

static void break_off(struct turn *turn)
{
    if (turn->has_written)
        holders_leave_hints(&turn->claim.holders, turn->claim.key);
    boarding_forget_replies(turn);
    turn->ended(turn, TURN_BROKEN);
}

static bool can_go_on(struct turn *turn)
{
    if (turn->stage == finish && !turn->lost_another)
        return true;
    return !turn->lost_primary && claim_has_time(&turn->claim) &&
           (!turn->lost_another || (turn->stage != lock && regroup(turn)));
}

static void advance(struct task *task)
{
    struct turn *turn = CONTAINER_OF(task, struct turn, task);
    /* A step that is lost at once must not end a stage that is still sending. */
    for (turn->outstanding = 1; turn->outstanding == 1;) {
        if (!can_go_on(turn)) {
            break_off(turn);
            return;
        }
        if (turn->locks_asked > 0 && !turn->claim.locks[turn->locks_asked - 1].is_held) {
            turn->ended(turn, TURN_LOCKED_OUT);
            return;
        }
        if (turn->stage == finish) {
            finish(turn);
            return;
        }
        turn->stage(turn);
    }
    turn->outstanding--;
}

void turn_start(struct turn *turn, struct list *waiting, turn_callback *ended)
{
    memset(turn, 0, offsetof(struct turn, claim));
    turn->task.run = advance;
    turn->stage = lock;
    turn->ended = ended;
    turn->waiting = waiting;
    list_init(&turn->riders);
    advance(&turn->task);
}
