#include "proxy/step.h"

#include "proxy/upstream.h"

struct message *step_create(struct move *move, enum step_kind kind, const struct command *command,
                            struct slice value)
{
    struct message *message = message_create(blocks_of(move), sizeof(struct step), command, value,
                                             ++move->worker->last_tag);
    struct step *step = CONTAINER_OF(message, struct step, message);
    message->is_step = true;
    step->move = move;
    step->kind = kind;
    return message;
}

void step_send_message(struct move *move, struct server *server, struct message *message)
{
    struct upstream *upstream = worker_find_upstream(move->worker, server);
    move->outstanding += CONTAINER_OF(message, struct step, message)->move != NULL;
    if (upstream != NULL && upstream_observe(upstream))
        link_send(&upstream->link, message);
    else
        move_step_ended(move->worker, message, NULL);
}

void step_send(struct move *move, struct server *server, enum step_kind kind, enum verb verb,
               struct slice key, const char *flags)
{
    struct command_storage storage;
    struct command command = item_command(verb, key, flags, &storage);
    command.has_value = verb == VERB_META_SET;
    step_send_message(
        move, server,
        step_create(move, kind, &command, command.has_value ? SLICE("\r\n") : SLICE("")));
}

static void note_item(struct move *move, const struct reply *reply)
{
    struct item item = item_from_reply(reply, time(NULL));
    struct command_storage storage;
    move->found.cas = item.cas;
    if (move->found.has_lock && item.is_worth_copying) {
        struct command command = item_adding(move->key, &item, &storage);
        move->found.copy = step_create(move, STEP_ADD, &command, item.value);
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
        found->has_changed = kind == STEP_REMOVE && reply->kind == REPLY_META_EXISTS;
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
