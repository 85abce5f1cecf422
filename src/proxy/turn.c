#include "proxy/turn.h"

#include "proxy/boarding.h"
#include "proxy/copying.h"
#include "proxy/turn_steps.h"

#define UNCHANGED                                                                         \
    (REPLY_BIT(REPLY_NOT_STORED) | REPLY_BIT(REPLY_EXISTS) | REPLY_BIT(REPLY_NOT_FOUND) | \
     REPLY_BIT(REPLY_META_NOT_STORED) | REPLY_BIT(REPLY_META_EXISTS) |                    \
     REPLY_BIT(REPLY_META_MISS) | REPLY_BIT(REPLY_META_NOT_FOUND))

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
            !(holder == turn->home && turn->keeps_home) &&
            !holders_is_alias(&turn->claim.holders, holder))
            turn_send_delete(turn, holder);
    }
}

/* A full server can refuse one writer its lock, and grant it to another an instant later. */
static bool writes_unlocked(const struct turn *turn)
{
    return turn->has_writers && !claim_is_exclusive(&turn->claim);
}

static void on_rival_sought(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    turn->sees_rival |= reply != NULL;
    turn->had_rival |= reply != NULL;
    turn_end_step(step, reply);
}

static void look_for_rival(struct turn *turn)
{
    turn->sees_rival = false;
    for (const struct lock *lock = turn->claim.locks;
         lock < turn->claim.locks + turn->claim.lock_count; lock++) {
        if (lock->state == LOCK_REFUSED)
            turn_send(turn, lock->server, on_rival_sought, NULL, claim_lock_query(&turn->claim));
    }
}

/* A rival may have copied the old item anywhere, so once it is done the key is deleted everywhere.
 */
static void outwait_rival(struct turn *turn)
{
    if (turn->sees_rival) {
        look_for_rival(turn);
        return;
    }
    turn->stage = finish;
    HOLDERS_EACH (holder, &turn->claim.holders) {
        if (turn->had_rival && holder->is_live)
            turn_send_delete(turn, holder);
    }
}

static void clean(struct turn *turn)
{
    turn->stage = writes_unlocked(turn) ? outwait_rival : finish;
    turn->sees_rival = writes_unlocked(turn);
    delete_leftovers(turn);
}

/* Applying */

static void read_back(struct turn *turn)
{
    turn->stage = clean;
    turn->is_committed = false;
    copying_read_back(turn);
}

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
    if (reply != NULL) {
        boarding_keep_reply(turn, rider, reply);
        copying_note_reply(turn, &step->message, reply);
    }
    if (turn->is_parallel && reply != NULL && reply_is(reply, REPLY_ERRORS)) {
        turn->must_spread = true;
        turn->is_committed = false;
    } else if (!turn->is_parallel && (rider_traits(rider) & TRAIT_WRITES)) {
        turn->must_spread |= reply != NULL ? !reply_is(reply, UNCHANGED) : step->message.needs_noop;
    }
    turn_end_step(step, reply);
}

static void send_command(struct turn *turn, const struct holder *holder, struct rider *rider)
{
    struct message *message = step_copy(turn->claim.worker, rider->message);
    bool is_home = holder == turn->home;
    if (holder == turn->claim.holders.primary && holder != turn->claim.holders.list)
        worker_count(turn->claim.worker, COUNTER_FAILOVERS);
    turn_send_write(turn, holder, is_home ? on_applied : turn_end_replication,
                    is_home ? rider : NULL, message);
}

static bool can_write_in_parallel(const struct turn *turn)
{
    HOLDERS_EACH (holder, &turn->claim.holders) {
        if ((holder == turn->home || turn_is_secondary(turn, holder)) &&
            !server_has(holder->server, turn->needs))
            return false;
    }
    return claim_is_exclusive(&turn->claim) && turn->home == turn->claim.holders.primary;
}

static void apply(struct turn *turn)
{
    const struct holders *holders = &turn->claim.holders;
    turn->has_written = turn->has_writers;
    turn->is_parallel = turn->is_parallel && can_write_in_parallel(turn);
    turn->must_spread = !turn->is_parallel && (turn->has_fetched || turn->ignores_old_item ||
                                               !turn->has_writers || holders->is_elsewhere);
    LIST_EACH (node, &turn->riders) {
        struct rider *rider = rider_at(node);
        turn->must_spread |= rider->message == NULL;
        HOLDERS_EACH (holder, holders) {
            if (rider->message != NULL &&
                (holder == turn->home || (turn->is_parallel && turn_is_secondary(turn, holder))))
                send_command(turn, holder, rider);
        }
    }
    if (writes_unlocked(turn))
        look_for_rival(turn);
    if (turn->is_parallel || (holders->pool->replicas == 1 && !turn->keeps_home))
        delete_leftovers(turn);
    turn->is_committed = turn->is_parallel;
    if (turn->is_parallel)
        turn->stage = after_writing_in_parallel;
    else
        read_back(turn);
}

/* Fetching */

static void fetch(struct turn *turn)
{
    const struct holder *end = turn->claim.holders.list + turn->claim.holders.count;
    turn->stage = fetch;
    while (!turn->has_item && !turn->ignores_old_item && turn->source + 1 < end) {
        turn->source++;
        if (turn->source->is_live && !turn->source->is_suspect) {
            copying_fetch(turn);
            return;
        }
    }
    apply(turn);
}

/* Locking */

static void on_locked(const struct step *step, const struct reply *reply)
{
    claim_note_lock(step->sender.subject, step, reply);
    turn_end_step(step, reply);
}

static void on_inspected(const struct step *step, const struct reply *reply)
{
    struct turn *turn = step->sender.context;
    const struct holder *primary = turn->claim.holders.primary;
    if (primary->may_be_outdated && step_found_leftover(step, reply))
        turn_send_delete(turn, primary);
    else
        turn->has_item = step_found_item(reply);
    turn_end_step(step, reply);
}

static void lock(struct turn *turn)
{
    struct claim *claim = &turn->claim;
    const struct holder *primary = claim->holders.primary;
    if (turn->locks_asked == claim->lock_count) {
        boarding_take_riders(turn);
        turn->source = turn->home = primary;
        turn->stage = list_is_empty(&turn->riders) ? finish : primary == NULL ? clean : fetch;
        return;
    }
    struct lock *next = &claim->locks[turn->locks_asked++];
    struct message *steps[2];
    for (size_t count = claim_lock_requests(claim, next, steps), index = 0; index < count; index++)
        turn_send(turn, next->server, on_locked, next, steps[index]);
    if (turn->locks_asked == claim->lock_count &&
        (primary->may_be_outdated || !rider_ignores_old_item(rider_at(turn->waiting->next))))
        turn_send(turn, primary->server, on_inspected, NULL,
                  step_inspecting(claim->worker, claim->key, primary->server));
}

/* The course of a turn */

/* The primary and the lock stay; the others get whatever the primary has now. */
static bool regroup(struct turn *turn)
{
    if (turn->has_written)
        holders_leave_hints(&turn->claim.holders, turn->claim.key);
    if (turn->claim.holders.primary == NULL)
        return false;
    const struct server *home = turn->home->server;
    if (!claim_regroup(&turn->claim))
        return false;
    turn->home = holders_get(&turn->claim.holders, home);
    if (turn->home == NULL || !turn->home->is_live)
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
        if (turn->locks_asked > 0 && turn->claim.locks[turn->locks_asked - 1].state == LOCK_TAKEN) {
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
