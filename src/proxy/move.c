#include "proxy/move.h"

#include "proxy/router.h"
#include "proxy/turn.h"

#define MOST_REPAIRS 256
/* A lock is usually gone within a few round trips. */
#define HASTY_ATTEMPTS 4
#define UNLOCKED (REPLY_BIT(REPLY_META_DONE) | REPLY_BIT(REPLY_STORED) | REPLY_BIT(REPLY_DELETED))

struct move {
    struct table_entry entry;
    struct task task;
    struct worker *worker;
    struct list waiting;
    unsigned attempts;  /* since a turn last got the lock */
    unsigned unlocking; /* steps */
    bool is_parked;     /* until those are over; or, if nobody waits, until somebody does */
    char key[KEY_MAX_LENGTH];
    struct turn turn;
};

struct repair_rider {
    struct rider rider;
    struct worker *worker;
};

static void give_up(struct rider *rider, enum outcome outcome)
{
    list_remove(&rider->node);
    rider->done(rider, outcome, NULL);
}

/* A write should not fail because a proxy died holding the lock. */
static void drop_overdue(struct move *move)
{
    const struct pool_config *pool = topology_pool_of(move->worker->topology, move->entry.key);
    uint64_t now = clock_milliseconds();
    LIST_EACH (node, &move->waiting) {
        uint64_t patience = rider_traits(rider_at(node)) & TRAIT_WRITES
                                ? claim_lock_lifetime(pool) + 2 * SECOND_MS
                                : 3 * pool_patience(pool);
        if (move->worker->loop.stopping || now - rider_at(node)->since >= patience)
            give_up(rider_at(node), OUTCOME_NO_SERVER);
    }
}

/* They go back to the front of the queue, unless their command must not run twice. */
static void take_back(struct move *move, struct list *riders)
{
    struct worker *worker = move->worker;
    uint64_t timeout = pool_patience(topology_pool_of(worker->topology, move->entry.key));
    uint64_t now = clock_milliseconds();
    list_append_all(riders, &move->waiting);
    list_append_all(&move->waiting, riders);
    LIST_EACH (node, &move->waiting) {
        struct rider *rider = rider_at(node);
        if (rider->may_have_run && (rider_traits(rider) & TRAIT_ONCE))
            give_up(rider, OUTCOME_UNKNOWN);
        /* When a whole pool is frozen, a request should not wait for each server in turn. */
        else if (now - rider->since >= 2 * timeout)
            give_up(rider, OUTCOME_NO_SERVER);
        else if (rider->message != NULL)
            worker_count(worker, COUNTER_RETRIES);
    }
}

static void unpark(struct move *move)
{
    if (move->is_parked)
        loop_defer(&move->worker->loop, &move->task);
    move->is_parked = false;
}

/* Its subject is set if the turn wrote. */
static void on_unlocked(const struct step *step, const struct reply *reply)
{
    struct move *move = step->sender.context;
    struct worker *worker = move->worker;
    /* A lock that is left behind would hold up the key's writes until it expired. */
    if (step->is_lost && !router_hint_if_out(worker, step->server, step->message.key)) {
        step_send(worker, step->server, step->sender, step_copy(worker, &step->message));
        return;
    }
    /* A full server has no room for a `cas`, and one that was replaced may not know `md`. */
    if (reply != NULL && reply_is(reply, REPLY_ERRORS) && step->message.verb != VERB_DELETE) {
        step_send(worker, step->server, step->sender, step_deleting(worker, step->message.key));
        return;
    }
    /* It was lost, as in a restart, so another writer may have got between the replicas. */
    if (reply != NULL && !reply_is(reply, UNLOCKED) && step->sender.subject != NULL)
        move_repair(worker, move->entry.key);
    if (--move->unlocking == 0)
        unpark(move);
}

static void end_turn(struct turn *turn, enum turn_result result)
{
    struct move *move = CONTAINER_OF(turn, struct move, turn);
    move->unlocking += claim_locks_held(&turn->claim);
    claim_end(&turn->claim,
              (struct step_sender){on_unlocked, move, turn->has_written ? move : NULL});
    move->attempts = result == TURN_DONE ? 0 : move->attempts + 1;
    if (result == TURN_LOCKED_OUT)
        worker_count(move->worker, COUNTER_LOCK_WAITS);
    if (result == TURN_BROKEN)
        take_back(move, &turn->riders);
    if (result == TURN_BROKEN && turn->has_written)
        move_repair(move->worker, move->entry.key);
    /* Asking for the lock right behind its removal would leave other proxies no chance. */
    if (result == TURN_DONE && move->unlocking > 0)
        move->is_parked = true;
    else if (move->attempts > HASTY_ATTEMPTS)
        loop_defer_patiently(&move->worker->loop, &move->task);
    else
        loop_defer(&move->worker->loop, &move->task);
}

/* Other requests' timeouts bound that wait, and may be longer than this pool's. */
static void wait_until_settled(struct move *move)
{
    LIST_EACH (node, &move->waiting)
        rider_at(node)->since = clock_milliseconds();
    loop_defer_patiently(&move->worker->loop, &move->task);
}

static void next_turn(struct task *task)
{
    struct move *move = CONTAINER_OF(task, struct move, task);
    struct worker *worker = move->worker;
    if (!list_is_empty(&move->waiting)) {
        if (!worker->loop.stopping)
            worker_refresh(worker);
        drop_overdue(move);
    }
    if (list_is_empty(&move->waiting) && move->unlocking > 0) {
        move->is_parked = true;
    } else if (list_is_empty(&move->waiting)) {
        table_remove(&worker->moves, &move->entry);
        blocks_give(&worker->loop.blocks, move, sizeof *move);
    } else if (!worker_is_settled(worker)) {
        wait_until_settled(move);
    } else if (claim_begin(&move->turn.claim, worker, move->entry.key)) {
        turn_start(&move->turn, &move->waiting, end_turn);
    } else {
        loop_defer_patiently(&worker->loop, task);
    }
}

static struct move *find_or_create(struct worker *worker, struct slice key)
{
    uint64_t hash = commons_hash(worker->commons, key);
    struct table_entry *entry = table_find(&worker->moves, key, hash);
    if (entry != NULL)
        return CONTAINER_OF(entry, struct move, entry);
    struct move *move = blocks_take(&worker->loop.blocks, sizeof *move);
    memset(move, 0, offsetof(struct move, key));
    move->entry =
        (struct table_entry){NULL, slice_between(move->key, slice_put(move->key, key)), hash};
    move->task.run = next_turn;
    move->worker = worker;
    list_init(&move->waiting);
    table_add(&worker->moves, &move->entry);
    loop_defer(&worker->loop, &move->task);
    return move;
}

void move_join(struct worker *worker, struct slice key, struct rider *rider)
{
    rider->since = clock_milliseconds();
    rider->may_have_run = false;
    rider->reply = (struct reply){0};
    struct move *move = find_or_create(worker, key);
    if (list_is_empty(&move->waiting))
        unpark(move);
    list_append(&move->waiting, &rider->node);
}

/* Repairs */

bool move_has_room(const struct worker *worker)
{
    return worker->repairs < MOST_REPAIRS;
}

static void end_repair(struct rider *rider, enum outcome outcome, const struct reply *reply)
{
    struct repair_rider *repair = CONTAINER_OF(rider, struct repair_rider, rider);
    repair->worker->repairs--;
    blocks_give(&repair->worker->loop.blocks, repair, sizeof *repair);
}

void move_repair(struct worker *worker, struct slice key)
{
    struct repair_rider *repair = blocks_take(&worker->loop.blocks, sizeof *repair);
    *repair = (struct repair_rider){{end_repair}, worker};
    worker->repairs++;
    move_join(worker, key, &repair->rider);
}

static void on_probed(const struct step *step, const struct reply *reply)
{
    struct worker *worker = step->sender.context;
    worker->repairs--;
    if (!step->is_lost && (reply == NULL || reply->kind == REPLY_META_MISS))
        move_repair(worker, step->message.key);
}

void move_repair_if_missing(struct worker *worker, struct slice key, struct server *replica)
{
    worker->repairs++;
    step_send(worker, replica, (struct step_sender){on_probed, worker},
              step_inspecting(worker, key, replica));
}
