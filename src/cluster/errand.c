#include "cluster/errand.h"

#include "base/decimal.h"
#include "base/log.h"
#include "cluster/monitor.h"
#include "protocol/item.h"

struct errand {
    struct message message;
    struct monitor *sender;
};

static void send_to(struct monitor *sender, struct monitor *target, const struct command *command,
                    struct slice value)
{
    struct message *message =
        message_create(&sender->cluster->loop.blocks, sizeof(struct errand), command, value, 0);
    message_keep_tokens(message);
    CONTAINER_OF(message, struct errand, message)->sender = sender;
    sender->round.outstanding++;
    link_send(&target->link, message);
}

void errand_send(struct monitor *sender, const struct command *command)
{
    send_to(sender, sender, command, command->has_value ? SLICE("\r\n") : SLICE(""));
}

void errand_store_mark(struct monitor *sender)
{
    char digits[DECIMAL_MAX_DIGITS + 2];
    char *end = decimal_put(digits, server_release_of(sender->server).mark.ring);
    struct command store = {VERB_SET, .has_value = true, .key = SLICE(MARK_KEY),
                            .value_length = (uint32_t)(end - digits)};
    sender->round = (struct round){.marks_version = sender->cluster->commons.version};
    send_to(sender, sender, &store, slice_between(digits, slice_put(end, SLICE("\r\n"))));
    errand_send(sender, &(struct command){VERB_GETS, .key = SLICE(MARK_KEY)});
}

/* A migration that has ended since the mark was sent needs a later one. */
static void note_mark(struct monitor *monitor, const struct reply *reply)
{
    struct leftover_mark mark = {cas_in_reply(reply), server_release_of(monitor->server).mark.ring};
    if (mark.cas != 0 && !monitor->round.refused &&
        monitor->round.marks_version == monitor->cluster->commons.version)
        server_set_mark(monitor->server, mark);
}

void errand_invalidate(struct monitor *sender, struct monitor *target, struct slice key)
{
    struct command_storage storage;
    struct command deletion = item_deleting(key, &storage);
    if (target == sender || target->phase == PHASE_SERVING)
        send_to(sender, target, &deletion, SLICE(""));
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
    if (reply != NULL && reply->kind == REPLY_VALUE)
        note_mark(CONTAINER_OF(link, struct monitor, link), reply);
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
    target->round.is_silent = failure->is_silent;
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
