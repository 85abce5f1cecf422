#include "proxy/move.h"

#include <inttypes.h>
#include <stdio.h>

#include "proxy/router.h"

/* Each may hold a value. */
#define MOST_COPYING 64

enum step_kind {
    STEP_LOCK,
    STEP_READ,
    STEP_ADD,
    STEP_REMOVE,
    STEP_CHECK_LOCK,
    STEP_OTHER,
};

struct step {
    struct message message;
    struct move *move; /* NULL if nobody waits for it */
    enum step_kind kind;
};

/* What the steps on the current source have found. */
struct findings {
    bool lost; /* one got no answer */
    bool has_lock;
    bool has_item;
    bool was_added;
    bool was_removed;
    uint64_t cas;
    uint64_t first_holder; /* 1 + the CAS of the lock, when it was first seen */
    uint64_t holder;       /* the same, now; 0 if it is free */
    struct message *copy;
};

struct move {
    struct task task;
    void (*stage)(struct move *move); /* runs when no step is outstanding */
    struct worker *worker;
    enum move_purpose purpose;
    move_callback *done; /* NULL once called */
    move_shortcut *shortcut;
    void *context;

    struct server *owner; /* NULL if the key cannot be copied now, or must not be */
    struct server *sources[MOST_HOLDERS + 1];
    size_t source_count;
    size_t source_index;
    bool is_sweep;
    bool has_discarded;
    bool has_slot;
    bool is_counted; /* in the worker's changes, under `stamp` */
    uint32_t stamp;
    uint32_t epoch;
    uint32_t flushes;
    uint64_t timeout;
    uint64_t deadline;
    uint64_t locked_at;

    unsigned outstanding;
    struct findings found;
    struct slice key;
    char key_bytes[KEY_MAX_LENGTH];
    char lock[sizeof OWN_KEY_PREFIX + 16];
};

static void plan(struct move *move);
static void visit_source(struct move *move);

/* Steps */

static struct blocks *blocks_of(const struct move *move)
{
    return &move->worker->loop.blocks;
}

static struct server *source_of(const struct move *move)
{
    return move->sources[move->source_index];
}

static struct message *create_step(struct move *move, enum step_kind kind,
                                   const struct command *command, struct slice value)
{
    struct message *message = message_create(blocks_of(move), sizeof(struct step), command, value,
                                             ++move->worker->last_tag);
    struct step *step = CONTAINER_OF(message, struct step, message);
    message->is_step = true;
    step->move = move;
    step->kind = kind;
    return message;
}

static void send_message(struct move *move, struct server *server, struct message *message)
{
    struct upstream *upstream = worker_find_upstream(move->worker, server);
    move->outstanding += CONTAINER_OF(message, struct step, message)->move != NULL;
    if (upstream != NULL && upstream_observe(upstream))
        link_send(&upstream->link, message);
    else
        move_step_ended(move->worker, message, NULL);
}

static void send_step(struct move *move, struct server *server, enum step_kind kind, enum verb verb,
                      struct slice key, const char *flags)
{
    struct command_storage storage;
    struct command command = item_command(verb, key, flags, &storage);
    command.has_value = verb == VERB_META_SET;
    send_message(move, server,
                 create_step(move, kind, &command, command.has_value ? SLICE("\r\n") : SLICE("")));
}

static void note_item(struct move *move, const struct reply *reply)
{
    struct item item = item_from_reply(reply, time(NULL));
    struct command_storage storage;
    move->found.cas = item.cas;
    if (move->found.has_lock && item.is_worth_copying) {
        struct command command = item_adding(move->key, &item, &storage);
        move->found.copy = create_step(move, STEP_ADD, &command, item.value);
    }
    if (move->shortcut != NULL && move->done != NULL) {
        move->done = NULL;
        move->shortcut(move->context, &item);
    }
}

static void note_reply(struct move *move, enum step_kind kind, const struct reply *reply)
{
    struct findings *found = &move->found;
    bool succeeded = reply_is(reply, REPLY_BIT(REPLY_META_DONE) | REPLY_BIT(REPLY_STORED));
    if (kind == STEP_LOCK) {
        /* A server that can store no lock grants none to anybody else either. */
        found->has_lock = reply->kind != REPLY_META_NOT_STORED;
    } else if (kind == STEP_READ) {
        found->has_item = reply->kind != REPLY_META_MISS;
        if (reply->kind == REPLY_META_VALUE)
            note_item(move, reply);
    } else if (kind == STEP_CHECK_LOCK) {
        found->holder = succeeded ? 1 + item_number(reply->line, 'c') : 0;
        found->first_holder = found->first_holder != 0 ? found->first_holder : found->holder;
    } else if (kind != STEP_OTHER) {
        *(kind == STEP_ADD ? &found->was_added : &found->was_removed) = succeeded;
    }
}

void move_step_ended(struct worker *worker, struct message *message, const struct reply *reply)
{
    const struct step *step = CONTAINER_OF(message, struct step, message);
    struct move *move = step->move;
    if (move != NULL && reply != NULL)
        note_reply(move, step->kind, reply);
    if (move != NULL) {
        move->found.lost |= reply == NULL;
        if (--move->outstanding == 0)
            loop_defer(&worker->loop, &move->task);
    }
    message_free(&worker->loop.blocks, message);
}

/* Holding and letting go */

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
        struct message *message = create_step(move, STEP_OTHER, &unlock, SLICE(""));
        CONTAINER_OF(message, struct step, message)->move = NULL;
        send_message(move, source_of(move), message);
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
    } else if (move->is_sweep) {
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

/* Copying */

static void after_removing(struct move *move)
{
    struct findings *found = &move->found;
    if (found->lost) {
        start_over(move);
    } else if (found->was_added && !found->was_removed) {
        /* The original changed meanwhile, by a flush or by a proxy that still writes there. */
        found->was_added = false;
        send_step(move, move->owner, STEP_OTHER, VERB_META_DELETE, move->key, "");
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
    send_step(move, source_of(move), STEP_REMOVE, VERB_META_DELETE, move->key, flags);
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
    send_message(move, move->owner, copy);
    /* A read can follow the copy down the same connection. */
    if (move->purpose == MOVE_FOR_READ)
        report(move, true);
}

static void after_reading(struct move *move)
{
    const struct findings *found = &move->found;
    if (!found->lost && !found->has_item)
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
    /* It outlasts the time in which the copy may be sent, and then answered. */
    char flags[32];
    snprintf(flags, sizeof flags, "ME T%" PRIu64, 4 * move->timeout / SECOND_MS + 3);
    send_step(move, source_of(move), STEP_LOCK, VERB_META_SET, slice_of(move->lock), flags);
    send_step(move, source_of(move), STEP_READ, VERB_META_GET, move->key, ITEM_FLAGS);
}

/* Discarding */

static void after_checking_lock(struct move *move);

static void check_lock(struct move *move)
{
    move->stage = after_checking_lock;
    send_step(move, source_of(move), STEP_CHECK_LOCK, VERB_META_GET, slice_of(move->lock), "c");
}

static void after_checking_lock(struct move *move)
{
    const struct findings *found = &move->found;
    move->has_discarded |= found->was_removed;
    if (found->lost)
        start_over(move);
    else if (found->holder != 0 && found->holder == found->first_holder)
        try_later(move, check_lock);
    else
        next_source(move);
}

/* The course of a move */

static void pass_over_source(struct move *move)
{
    bool writes = move->purpose == MOVE_FOR_UPDATE || move->purpose == MOVE_FOR_OVERWRITE;
    /* Its lock is out of reach, so this proxy's own copiers are waited for directly. */
    if (writes && (source_of(move)->copies > 0 || !leave_hint(move, source_of(move), move->key)))
        try_later(move, visit_source);
    else
        next_source(move);
}

static void visit_source(struct move *move)
{
    if (move->source_index == move->source_count) {
        if (move->is_sweep || !routes_have_changed(move))
            finish(move, true);
        else
            start_over(move);
        return;
    }
    struct upstream *upstream = worker_find_upstream(move->worker, source_of(move));
    if (upstream == NULL || !upstream_observe(upstream)) {
        pass_over_source(move);
    } else if (move->owner != NULL && move->purpose != MOVE_FOR_OVERWRITE) {
        lock_and_read(move);
    } else {
        if (!move->is_sweep || move->source_index > 0)
            send_step(move, source_of(move), STEP_REMOVE, VERB_META_DELETE, move->key, "");
        check_lock(move);
    }
}

static void add_sources(struct move *move, const struct topology *topology,
                        const struct holders *holders, const struct server *except)
{
    for (size_t index = 0; index < holders->count; index++) {
        struct server *server = topology->servers[holders->servers[index]].server;
        if (server != except)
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
    struct server *target = route.upstream != NULL ? route.upstream->link.server : NULL;
    move->epoch = worker->epoch;
    move->stamp = worker_begin_change(worker);
    move->is_counted = true;
    /* A copy on a stand-in would have no hint to remove it. */
    if (target != NULL && !route.is_failover)
        move->owner = server_retain(target);
    if (move->owner != NULL || move->purpose == MOVE_FOR_UPDATE ||
        move->purpose == MOVE_FOR_OVERWRITE) {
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
    /* Enough for a source to time out, and for one more attempt. */
    move->deadline = clock_milliseconds() + 3 * move->timeout;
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
    move->is_sweep = true;
    move->sources[move->source_count++] = server_retain(writer);
    add_sources(move, topology, others, writer);
}
