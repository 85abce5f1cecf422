#include "recovery/round.h"

#include "backend/own_commands.h"
#include "base/log.h"

void round_send(struct monitor *monitor, struct monitor *target, struct message *message,
                message_callback *done)
{
    message->done = done;
    message->context = monitor;
    monitor->round.outstanding++;
    connection_send(&target->connection, message);
}

void round_send_if_serving(struct monitor *monitor, struct message *message, message_callback *done)
{
    if (monitor->phase != PHASE_SERVING) {
        message_free(&monitor->recovery->loop->blocks, message);
        return;
    }
    if (monitor->round.outstanding == 0)
        monitor->round = (struct round){.began = clock_milliseconds()};
    round_send(monitor, monitor, message, done);
}

void round_ask(struct monitor *monitor, enum verb verb, message_callback *done)
{
    round_send(monitor, monitor,
               own_classic(&monitor->recovery->loop->blocks, verb, SLICE(""), 0, 0), done);
}

void round_invalidate(struct monitor *monitor, struct monitor *target, struct slice key)
{
    if (target == monitor || target->phase == PHASE_SERVING)
        round_send(monitor, target, own_delete(&monitor->recovery->loop->blocks, key),
                   round_on_done);
    else
        hints_add(&target->server->hints, (struct hint){key, NO_STAND_IN});
}

void round_on_done(struct message *message, enum outcome outcome, const struct reply *reply)
{
    struct monitor *monitor = message->context;
    struct server *server = message->server;
    /* A server that does not take base64 keys has no such item. */
    bool is_refused = reply != NULL && reply_is(reply, REPLY_ERRORS) &&
                      (!message->has_binary_key || server_has(server, FEATURE_META_SET));
    if (server != monitor->server && (is_refused || outcome == OUTCOME_LOST)) {
        hints_add(&server->hints, (struct hint){message->key, NO_STAND_IN});
        monitor_check(monitor_find(monitor->recovery, server->id));
    } else if (is_refused) {
        monitor->round.refused = true;
        problem_set(&monitor->round.cause, "it answered %s with \"%s\"",
                    verbs[message->verb].name.data, log_escape(reply->line).text);
    } else if (outcome == OUTCOME_LOST) {
        monitor->round.lost = true;
    }
    if (--monitor->round.outstanding == 0)
        monitor_wake(monitor);
}

/* A delete or a flush that arrives late only causes a miss, so this connection needs no fence. */
void round_on_failure(struct connection *connection, const struct connection_failure *failure)
{
    struct monitor *monitor = CONTAINER_OF(connection, struct monitor, connection);
    if (failure == NULL)
        return;
    /* A server at its connection limit turns this connection away, but still serves the workers. */
    monitor->round.is_silent = failure->is_silent;
    monitor->round.cause = failure->cause;
    connection_close(connection, OUTCOME_LOST);
}
