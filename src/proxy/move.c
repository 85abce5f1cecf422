#include "proxy/move.h"

#include <inttypes.h>
#include <stdio.h>

#include "proxy/router.h"
#include "proxy/step.h"

/* Each may hold a value. */
#define MOST_COPYING 64

static void plan(struct move *move);
static void visit_source(struct move *move);

/* Holding and letting go */

static bool writes(const struct move *move)
{
    return move->purpose == MOVE_FOR_UPDATE || move->purpose == MOVE_FOR_OVERWRITE;
}

/* False if the server takes requests, and so needs a command instead. */
static bool leave_hint(struct move *move, struct server *server, struct slice key)
{
    struct upstream *upstream = worker_find_upstream(move->worker, server);
    return upstream == NULL || router_hint_if_out(upstream, key);
}

static void leave_source(struct move *move)
{
    struct findings *found = &move->found;
    if (found->has_lock && !leave_hint(move, source_of(move), slice_of(move->lock))) {
        struct command_storage storage;
        struct command unlock = item_command(VERB_META_DELETE, slice_of(move->lock), "", &storage);
        struct message *message = step_create(move, STEP_OTHER, &unlock, SLICE(""));
        CONTAINER_OF(message, struct step, message)->move = NULL;
        step_send_message(move, source_of(move), message);
    }
    if (found->copy != NULL)
        message_free(blocks_of(move), found->copy);
    *found = (struct findings){0};
    move->worker->copying -= move->has_slot;
    move->has_slot = false;
}

static void forget_plan(struct move *move)
{
    leave_source(move);
    while (move->source_count > 0)
        server_release(move->sources[--move->source_count]);
    if (move->owner != NULL)
        server_release(move->owner);
    if (move->is_counted)
        worker_end_change(move->worker, move->stamp);
    move->owner = NULL;
    move->source_index = 0;
    move->is_counted = false;
}

static void report(struct move *move, bool succeeded)
{
    move_callback *done = move->done;
    move->done = NULL;
    if (done != NULL)
        done(move->context, !succeeded            ? MOVE_FAILED
                            : move->has_discarded ? MOVE_DISCARDED
                                                  : MOVE_DONE);
}

static void finish(struct move *move, bool succeeded)
{
    report(move, succeeded);
    forget_plan(move);
    task_cancel(&move->task);
    blocks_give(blocks_of(move), move, sizeof *move);
}

static void try_later(struct move *move, void (*stage)(struct move *move))
{
    move->stage = stage;
    if (clock_milliseconds() >= move->deadline || move->worker->loop.stopping)
        finish(move, false);
    else
        loop_defer_patiently(&move->worker->loop, &move->task);
}

/* After a failure the routes are likely to have changed. */
static void start_over(struct move *move)
{
    if (move->done == NULL) {
        finish(move, false);
    } else if (move->writer != NULL) {
        leave_source(move);
        try_later(move, visit_source);
    } else {
        forget_plan(move);
        try_later(move, plan);
    }
}

static bool routes_have_changed(struct move *move)
{
    worker_refresh(move->worker);
    struct upstream *owner =
        move->owner != NULL ? worker_find_upstream(move->worker, move->owner) : NULL;
    if (owner != NULL)
        upstream_observe(owner);
    return move->epoch != move->worker->epoch;
}

static void next_source(struct move *move)
{
    leave_source(move);
    move->source_index++;
    move->stage = visit_source;
    loop_defer(&move->worker->loop, &move->task);
}

/* It outlasts the time in which a copy may be sent, and then answered. */
static uint64_t lock_seconds(const struct move *move)
{
    return 4 * move->timeout / SECOND_MS + 3;
}

/* The holder may have died, and a write should not fail for that. */
static void outwait_lock(struct move *move)
{
    if (writes(move))
        move->deadline = move->started + (lock_seconds(move) + 2) * SECOND_MS;
}

/* Discarding */

static void after_checking_lock(struct move *move);

static void check_lock(struct move *move)
{
    move->stage = after_checking_lock;
    step_send(move, source_of(move), STEP_CHECK_LOCK, VERB_META_GET, slice_of(move->lock), "c");
}

static void after_checking_lock(struct move *move)
{
    const struct findings *found = &move->found;
    move->has_discarded |= found->was_removed;
    if (found->holder != 0)
        outwait_lock(move);
    if (found->lost)
        start_over(move);
    else if (found->holder != 0 && found->holder == found->first_holder)
        try_later(move, check_lock);
    else
        next_source(move);
}

/* Copying */

static void after_removing(struct move *move)
{
    struct findings *found = &move->found;
    if (!found->lost && found->was_added && found->has_changed) {
        /* A proxy still writes there. If the original is just gone, the owner may have a newer
         * item. */
        found->was_added = false;
        step_send(move, move->owner, STEP_OTHER, VERB_META_DELETE, move->key, "");
    } else if (found->lost || found->has_changed) {
        start_over(move);
    } else {
        next_source(move);
    }
}

static void remove_original(struct move *move)
{
    char flags[32] = "";
    if (move->found.cas != 0)
        snprintf(flags, sizeof flags, "C%" PRIu64, move->found.cas);
    move->stage = after_removing;
    step_send(move, source_of(move), STEP_REMOVE, VERB_META_DELETE, move->key, flags);
}

static void end_copy(struct move *move)
{
    source_of(move)->copies--;
    move->worker->commons->copies--;
}

static void after_adding(struct move *move)
{
    end_copy(move);
    if (move->found.lost)
        start_over(move);
    else
        remove_original(move);
}

/* As with a server's detours, the counters rise before the state that they guard is read. */
static bool begin_copy(struct move *move)
{
    struct commons *commons = move->worker->commons;
    source_of(move)->copies++;
    commons->copies++;
    if (commons->flushing == 0 && commons->flushes == move->flushes &&
        server_state_takes_requests(source_of(move)->state) && !routes_have_changed(move) &&
        clock_milliseconds() - move->locked_at <= 2 * move->timeout)
        return true;
    end_copy(move);
    return false;
}

static void send_copy(struct move *move)
{
    struct message *copy = move->found.copy;
    struct counters *counters = move->worker->counters;
    counters_add(counters,
                 move->purpose == MOVE_IN_BACKGROUND ? COUNTER_MOVED_IN_BACKGROUND
                                                     : COUNTER_MOVED_ON_DEMAND,
                 1);
    counters_add(counters, COUNTER_BYTES_MOVED, copy->value_length - 2);
    move->found.copy = NULL;
    move->stage = after_adding;
    step_send_message(move, move->owner, copy);
    /* A read can follow the copy down the same connection. */
    if (move->purpose == MOVE_FOR_READ)
        report(move, true);
}

static void after_reading(struct move *move)
{
    const struct findings *found = &move->found;
    if (!found->lost && !found->has_lock)
        outwait_lock(move);
    if (!found->lost && !found->has_item && !found->has_lock && move->purpose == MOVE_FOR_OVERWRITE)
        check_lock(move);
    else if (!found->lost && !found->has_item)
        next_source(move);
    else if (!found->lost && found->has_lock && found->copy == NULL)
        remove_original(move);
    else if (!found->lost && found->has_lock && begin_copy(move))
        send_copy(move);
    else
        start_over(move);
}

static void lock_and_read(struct move *move)
{
    struct worker *worker = move->worker;
    if (worker->copying >= MOST_COPYING) {
        list_append(&worker->waiting_moves, &move->task.node);
        return;
    }
    worker->copying++;
    move->has_slot = true;
    move->flushes = worker->commons->flushes;
    move->locked_at = clock_milliseconds();
    move->stage = after_reading;
    char flags[32];
    snprintf(flags, sizeof flags, "ME T%" PRIu64, lock_seconds(move));
    step_send(move, source_of(move), STEP_LOCK, VERB_META_SET, slice_of(move->lock), flags);
    step_send(move, source_of(move), STEP_READ, VERB_META_GET, move->key, ITEM_FLAGS);
}

/* The course of a move */

static void pass_over_source(struct move *move)
{
    /* Its lock is out of reach, so this proxy's own copiers are waited for directly. */
    if (writes(move) &&
        (source_of(move)->copies > 0 || !leave_hint(move, source_of(move), move->key)))
        try_later(move, visit_source);
    else
        next_source(move);
}

static void visit_source(struct move *move)
{
    if (move->source_index == move->source_count) {
        if (move->writer != NULL || !routes_have_changed(move))
            finish(move, true);
        else
            start_over(move);
        return;
    }
    struct upstream *upstream = worker_find_upstream(move->worker, source_of(move));
    if (upstream == NULL || !upstream_observe(upstream)) {
        pass_over_source(move);
    } else if (move->owner != NULL) {
        lock_and_read(move);
    } else {
        if (source_of(move) != move->writer)
            step_send(move, source_of(move), STEP_REMOVE, VERB_META_DELETE, move->key, "");
        check_lock(move);
    }
}

static void add_sources(struct move *move, const struct topology *topology,
                        const struct holders *holders, struct server *except)
{
    for (size_t index = 0; index < holders->count; index++) {
        struct server *server = topology->servers[holders->servers[index]].server;
        if (except == NULL || !server_is_same(server, except))
            move->sources[move->source_count++] = server_retain(server);
    }
}

static void plan(struct move *move)
{
    struct worker *worker = move->worker;
    worker_refresh(worker);
    /* A write that was routed by an earlier topology could land on a source after this move. */
    if (worker->loop.stopping || !commons_is_settled(worker->commons, worker->topology->version)) {
        try_later(move, plan);
        return;
    }
    struct route route = router_choose(worker, move->key, 0);
    /* Until its name has resolved, the owner could be a source under another name. */
    if (route.upstream != NULL && server_endpoint(route.upstream->link.server).length == 0) {
        try_later(move, plan);
        return;
    }
    struct server *target = route.upstream != NULL ? route.upstream->link.server : NULL;
    move->epoch = worker->epoch;
    move->stamp = worker_begin_change(worker);
    move->is_counted = true;
    /* A copy on a stand-in would have no hint to remove it. */
    if (target != NULL && !route.is_failover)
        move->owner = server_retain(target);
    if (move->owner != NULL || writes(move)) {
        struct holders holders = holders_of_formers(worker->topology, move->key);
        add_sources(move, worker->topology, &holders, target);
    }
    move->stage = visit_source;
    visit_source(move);
}

static void advance(struct task *task)
{
    struct move *move = CONTAINER_OF(task, struct move, task);
    struct worker *worker = move->worker;
    if (move->outstanding == 0)
        move->stage(move);
    if (worker->copying < MOST_COPYING && !list_is_empty(&worker->waiting_moves))
        loop_defer(&worker->loop, CONTAINER_OF(worker->waiting_moves.next, struct task, node));
}

static struct move *create(struct worker *worker, struct slice key, move_callback *done,
                           void *context)
{
    const struct config *config = worker->topology->current.config;
    struct move *move = blocks_take(&worker->loop.blocks, sizeof *move);
    *move = (struct move){.task.run = advance, .worker = worker, .done = done, .context = context};
    move->key = slice_between(move->key_bytes, slice_put(move->key_bytes, key));
    snprintf(move->lock, sizeof move->lock, OWN_KEY_PREFIX "%016" PRIx64, hash_of(HASH_XXH3, key));
    move->timeout = config->pools[config_pool_of(config, key)].timeout;
    move->started = clock_milliseconds();
    /* Enough for a source to time out, and for one more attempt. */
    move->deadline = move->started + 3 * move->timeout;
    loop_defer(&worker->loop, &move->task);
    return move;
}

void move_start(struct worker *worker, struct slice key, enum move_purpose purpose,
                move_callback *done, move_shortcut *shortcut, void *context)
{
    struct move *move = create(worker, key, done, context);
    move->purpose = purpose;
    move->shortcut = shortcut;
    move->stage = plan;
}

void move_sweep(struct worker *worker, struct slice key, struct server *writer,
                const struct holders *others, const struct topology *topology, move_callback *done,
                void *context)
{
    struct move *move = create(worker, key, done, context);
    move->purpose = MOVE_FOR_OVERWRITE;
    move->stage = visit_source;
    move->writer = writer;
    /* A proxy on the next step may be copying the old value from there to one of the others. */
    if (topology->others.announced.config != NULL)
        move->sources[move->source_count++] = server_retain(writer);
    add_sources(move, topology, others, writer);
}
