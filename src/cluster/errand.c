#include "cluster/errand.h"

#include "base/decimal.h"
#include "base/log.h"
#include "cluster/monitor.h"
#include "protocol/item.h"

struct errand {
    struct message message;
    struct monitor *sender;
};

static void send_to(struct monitor *sender, struct monitor *target, const struct command *command)
{
    struct message *message =
        message_create(&sender->cluster->loop.blocks, sizeof(struct errand), command,
                       command->has_value ? SLICE("\r\n") : SLICE(""), 0);
    CONTAINER_OF(message, struct errand, message)->sender = sender;
    sender->round.outstanding++;
    link_send(&target->link, message);
}

void errand_send(struct monitor *sender, const struct command *command)
{
    send_to(sender, sender, command);
}

void errand_invalidate(struct monitor *sender, struct monitor *target, struct slice key)
{
    struct command_storage storage;
    struct command deletion = item_deleting(key, &storage);
    if (target == sender || target->phase == PHASE_SERVING)
        send_to(sender, target, &deletion);
    else
        hints_add(&target->server->hints, (struct hint){key, NO_STAND_IN});
}

static void finish(struct message *message)
{
    struct monitor *sender = CONTAINER_OF(message, struct errand, message)->sender;
    struct loop *loop = &sender->cluster->loop;
    message_free(&loop->blocks, message);
    if (--sender->round.outstanding == 0)
        loop_defer(loop, &sender->step);
}

static void fail(struct monitor *target, struct message *message, const struct problem *cause,
                 bool refused)
{
    struct monitor *sender = CONTAINER_OF(message, struct errand, message)->sender;
    if (sender == target) {
        *(refused ? &sender->round.refused : &sender->round.lost) = true;
        sender->round.cause = *cause;
    } else {
        hints_add(&target->server->hints, (struct hint){message->key, NO_STAND_IN});
        monitor_check(target);
    }
    finish(message);
}

static void on_reply(struct link *link, struct message *message, const struct reply *reply)
{
    /* A server that does not take base64 keys has no such item. */
    if (reply == NULL || !reply_is(reply, REPLY_ERRORS) ||
        (message->has_binary_key && !server_has(link->server, FEATURE_META_SET))) {
        finish(message);
        return;
    }
    struct problem cause;
    problem_set(&cause, "it answered %s with \"%s\"", verbs[message->verb].name.data,
                log_escape(reply->line).text);
    fail(CONTAINER_OF(link, struct monitor, link), message, &cause, true);
}

/* These are deletes and flushes; one that arrives late only causes a miss, so needs no fence. */
static void on_failure(struct link *link, const struct link_failure *failure)
{
    struct monitor *target = CONTAINER_OF(link, struct monitor, link);
    /* A server at its connection limit turns this connection away, but still serves the workers. */
    target->round.is_silent = !failure->was_greeted && failure->kind != COUNTER_BAD_REPLIES;
    target->round.cause = failure->cause;
    for (struct message *message = link_abandon(link, NULL), *next; message != NULL;
         message = next) {
        next = message->next;
        fail(target, message, &failure->cause, false);
    }
}

static void on_statistic(struct link *link, const struct reply *reply)
{
    struct slice name = SLICE("STAT curr_items ");
    uint64_t items;
    if (slice_starts_with(reply->line, name) &&
        decimal_parse(slice_after(reply->line, name.length), &items))
        link->server->items = (int64_t)items;
}

const struct link_handlers errand_handlers = {on_reply, on_failure, on_statistic};

void errands_cancel(struct monitor *target)
{
    for (struct message *message = link_abandon(&target->link, NULL), *next; message != NULL;
         message = next) {
        next = message->next;
        finish(message);
    }
}
