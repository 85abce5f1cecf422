#include "proxy/step.h"

#include <inttypes.h>
#include <stdio.h>

#include "protocol/item.h"
#include "protocol/meta.h"
#include "proxy/upstream.h"

struct message *step_command(struct worker *worker, const struct command *command,
                             struct slice value)
{
    struct message *message = message_create(&worker->loop.blocks, sizeof(struct step), command,
                                             value, ++worker->last_tag);
    message_keep_tokens(message);
    return message;
}

struct message *step_meta(struct worker *worker, enum verb verb, struct slice key,
                          const char *flags)
{
    struct command_storage storage;
    struct command command = item_command(verb, key, flags, &storage);
    command.has_value = verb == VERB_META_SET;
    return step_command(worker, &command, command.has_value ? SLICE("\r\n") : SLICE(""));
}

struct message *step_copy(struct worker *worker, const struct message *message)
{
    return message_copy(&worker->loop.blocks, sizeof(struct step), message);
}

struct message *step_deleting(struct worker *worker, struct slice key)
{
    struct command_storage storage;
    struct command command = item_deleting(key, &storage);
    return step_command(worker, &command, SLICE(""));
}

struct message *step_fetching(struct worker *worker, struct slice key, const struct server *server)
{
    struct command_storage storage;
    struct command command = item_fetching(key, server->features, &storage);
    return step_command(worker, &command, SLICE(""));
}

struct message *step_inspecting(struct worker *worker, struct slice key,
                                const struct server *server)
{
    struct command_storage storage;
    struct command command = item_inspecting(key, server->features, &storage);
    return step_command(worker, &command, SLICE(""));
}

bool step_found_item(const struct reply *reply)
{
    return reply != NULL && reply_is(reply, REPLY_BIT(REPLY_META_DEBUG) | REPLY_BIT(REPLY_VALUE));
}

bool step_found_leftover(const struct step *step, const struct reply *reply)
{
    return reply != NULL && reply->kind != REPLY_META_MISS &&
           server_predates_mark(step->server, cas_in_reply(reply));
}

void step_send(struct worker *worker, struct server *server, struct step_sender sender,
               struct message *message)
{
    struct step *step = CONTAINER_OF(message, struct step, message);
    struct upstream *upstream = worker_find_upstream(worker, server);
    message->is_step = true;
    step->sender = sender;
    step->server = server;
    if (upstream != NULL && upstream_observe(upstream))
        link_send(&upstream->link, message);
    else
        step_end(worker, message, NULL, true);
}

void step_give_back_win(struct worker *worker, const struct step *step, const struct reply *reply)
{
    if (reply == NULL || reply->kind != REPLY_META_VALUE ||
        meta_find_flag(reply->line, 'W').length == 0)
        return;
    char flags[32] = "I";
    if (server_has(step->server, FEATURE_CAS_DELETE))
        snprintf(flags, sizeof flags, "I C%" PRIu64, meta_number(reply->line, 'c'));
    step_send(worker, step->server, (struct step_sender){0},
              step_meta(worker, VERB_META_DELETE, step->message.key, flags));
}

void step_end(struct worker *worker, struct message *message, const struct reply *reply,
              bool is_lost)
{
    struct step *step = CONTAINER_OF(message, struct step, message);
    step->is_lost = is_lost;
    if (step->sender.ended != NULL)
        step->sender.ended(step, reply);
    message_free(&worker->loop.blocks, message);
}
