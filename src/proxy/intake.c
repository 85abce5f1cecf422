#include "proxy/intake.h"

#include "base/memory.h"
#include "base/version.h"
#include "protocol/errors.h"
#include "protocol/item.h"
#include "proxy/delivery.h"
#include "proxy/gate.h"
#include "proxy/router.h"
#include "proxy/stats.h"

/*
 * A client's window. The size of a value is unknown until it arrives, and a shared connection is
 * never paused, so these bound what one client can make the proxy hold. A plain get can be shelved
 * and asked again, unless a write has followed it; every other fetch must be kept.
 */
#define MOST_QUEUED 1024
#define MOST_FETCHES 256
#define MOST_KEPT_FETCHES 40

static bool has_room(const struct client *client, uint8_t traits)
{
    size_t budget = delivery_budget(client);
    if (client->shelved > 0 || client->queued >= MOST_QUEUED ||
        client->updates >= MOST_KEPT_FETCHES ||
        client->held + buffer_length(&client->stream.output) >= budget)
        return false;
    uint32_t fetches = client->queued_fetches;
    if ((traits & TRAIT_FETCHES) && fetches * client->typical_value >= budget)
        return false;
    return fetches < (traits & TRAIT_PURE ? MOST_FETCHES : MOST_KEPT_FETCHES);
}

/* Routes a command, unless that could let it pass an earlier one that took another route. */
static bool find_route(struct client *client, const struct command *command, struct route *route)
{
    struct worker *worker = client->worker;
    char storage[KEY_MAX_LENGTH];
    struct slice key = command_raw_key(command, storage);
    /* What follows a flush_all could otherwise wait for its end, and put that off. */
    if (client->is_flushing)
        return false;
    *route = router_choose(worker, key, command->traits);
    if (client->epoch != worker->epoch && client->in_flight > 0) {
        router_cancel(worker, *route);
        return false;
    }
    client->epoch = worker->epoch;
    hot_keys_count(&worker->hot_keys, key);
    return true;
}

/* Each take_ function returns false to stall, having changed nothing. */

static bool take_key(struct client *client)
{
    struct key_cursor *cursor = &client->cursor;
    struct buffer *input = &client->stream.input;
    struct slice rest = {buffer_contents(input).data, cursor->keys_length};
    struct command command = {
        .verb = cursor->verb,
        .traits = verbs[cursor->verb].traits,
        .exptime = cursor->exptime,
        .key = token_next(&rest),
    };
    struct route route;
    if (!has_room(client, command.traits) || !find_route(client, &command, &route))
        return false;
    struct request *request = delivery_enqueue(client, &command, SLICE(""));
    request->in_group = true;
    request->ends_group = rest.length == 0;
    buffer_consume(input, cursor->keys_length - rest.length);
    buffer_consume(input, request->ends_group ? cursor->tail_length : 0);
    cursor->keys_length = rest.length;
    router_send(client->worker, request, route);
    return true;
}

/* Leaves the keys in the input, and shortens the frame to what comes before them. */
static bool take_retrieval(struct client *client, struct frame *frame)
{
    const struct command *command = &frame->command;
    if (command->key.length == 0) {
        delivery_say(client, command, SLICE("END\r\n"));
        return true;
    }
    size_t before = (size_t)(command->key.data - buffer_contents(&client->stream.input).data);
    client->cursor = (struct key_cursor){
        .keys_length = command->key.length,
        .tail_length = frame->length - before - command->key.length,
        .verb = command->verb,
        .exptime = command->exptime,
    };
    frame->length = before;
    return true;
}

static bool take_keyed(struct client *client, const struct command *command, struct slice value,
                       const char *refusal)
{
    struct route route;
    if (!find_route(client, command, &route))
        return false;
    if (command->has_value)
        worker_count(client->worker, COUNTER_STORES);
    struct request *request = delivery_enqueue(client, command, value);
    request->refusal = refusal;
    router_send(client->worker, request, route);
    return true;
}

static bool take_refused(struct client *client, const struct frame *frame)
{
    const struct command *command = &frame->command;
    if (frame->evicts) {
        char raw[KEY_MAX_LENGTH];
        struct command_storage storage;
        struct command deletion = item_deleting(command_raw_key(command, raw), &storage);
        deletion.noreply = command->noreply;
        return take_keyed(client, &deletion, SLICE(""), command->error);
    }
    delivery_refuse(client, command, command->error);
    return true;
}

static bool take_flush(struct client *client, const struct command *command)
{
    struct worker *worker = client->worker;
    if (!worker->settings->flush_all) {
        delivery_refuse(client, command, ERROR_FLUSH_FORBIDDEN);
        return true;
    }
    /* An earlier write that is retried could otherwise land after the flush. */
    if (client->in_flight > 0)
        return false;
    delivery_mark_flushing(client, true);
    if (worker->commons->claims > 0) {
        loop_defer_patiently(&worker->loop, &client->service);
        return false;
    }
    worker_count(worker, COUNTER_FLUSHES);
    int64_t now = time(NULL);
    int64_t delay = lifetime_remaining(command->exptime, now);
    worker->commons->flush_due = delay > 0 ? now + delay : 0;
    worker_observe_servers(worker);
    client->epoch = worker->epoch;
    if (worker->topology->server_count == 0)
        delivery_refuse(client, command, ERROR_NO_SERVER);
    bool is_hopeless = topology_live_servers(worker->topology) == 0;
    for (size_t index = 0, count = worker->topology->server_count; index < count; index++) {
        struct request *request = delivery_enqueue(client, command, SLICE(""));
        request->in_group = true;
        request->ends_group = index + 1 == count;
        request->refusal = is_hopeless ? ERROR_NO_SERVER : NULL;
        router_flush(worker->upstreams[index], request);
        /* One that is answered at once takes the mark off. */
        delivery_mark_flushing(client, index + 1 < count || client->in_flight > 0);
    }
    return true;
}

static bool take_stats(struct client *client, const struct command *command)
{
    /* So that the figures include this client's earlier commands. */
    if (client->in_flight > 0)
        return false;
    struct buffer text = {0};
    stats_write(client->worker, command->arguments, &text);
    delivery_say(client, command, buffer_contents(&text));
    buffer_clear(&text, &client->worker->loop.blocks);
    return true;
}

static bool take_frame(struct client *client, struct frame *frame)
{
    const struct command *command = &frame->command;
    if (command->error == NULL && verbs[command->verb].syntax == SYNTAX_RETRIEVAL)
        return has_room(client, TRAIT_PURE) && take_retrieval(client, frame);
    if (!has_room(client, command->traits))
        return false;
    if (command->error != NULL)
        return take_refused(client, frame);
    if (command->verb == VERB_SET && gate_is_login(client, frame)) {
        delivery_say(client, command, SLICE("STORED\r\n"));
        return true;
    }
    switch (command->verb) {
    case VERB_FLUSH_ALL:
        return take_flush(client, command);
    case VERB_STATS:
        return take_stats(client, command);
    case VERB_META_NOOP:
        delivery_say(client, command, SLICE("MN\r\n"));
        return true;
    case VERB_VERSION:
        delivery_say(client, command, SLICE("VERSION " MCRING_PROTOCOL_VERSION "\r\n"));
        return true;
    case VERB_VERBOSITY:
        delivery_say(client, command, SLICE("OK\r\n"));
        return true;
    case VERB_QUIT:
        return true;
    default:
        return take_keyed(client, command, frame->value, NULL);
    }
}

static bool peek(struct client *client, struct frame *frame)
{
    struct buffer *input = &client->stream.input;
    const struct proxy_config *settings = client->worker->settings;
    buffer_consume(input, framer_skip(&client->framer, buffer_contents(input)));
    struct framer_limits limits = {
        .line_length = settings->max_line_length,
        .value_size = settings->max_value_size,
        .waiting_bytes = worker_spare_memory(client->worker),
    };
    /* What it has already sent is paid for. */
    limits.waiting_bytes += limits.waiting_bytes > 0 ? input->capacity : SMALL_ALLOWANCE;
    return buffer_length(input) > 0 &&
           framer_peek(&client->framer, &limits, buffer_contents(input), frame);
}

/* Returns false when there is nothing more to take for now. */
static bool take_next(struct client *client)
{
    struct buffer *input = &client->stream.input;
    struct frame frame;
    if (client->cursor.keys_length > 0)
        return !(client->stalled = !take_key(client));
    if (!peek(client, &frame) || (client->stalled = !take_frame(client, &frame)))
        return false;
    counter_add(&client->worker->counters->commands[frame.command.verb], 1);
    framer_accept(&client->framer, &frame);
    buffer_consume(input, frame.length);
    /* The body of an HTTP request, which any web page can cause, must not run as commands. */
    if (frame.command.is_http || (frame.command.verb == VERB_QUIT && !frame.command.error)) {
        buffer_consume(input, buffer_length(input));
        client->input_ended = true;
    }
    return true;
}

void intake_run(struct client *client)
{
    client->stalled = false;
    loop_tick(&client->worker->loop);
    if (gate_holds(client))
        gate_run(client);
    while (!gate_holds(client) && take_next(client))
        continue;
    stream_settle_input(&client->stream);
    if (client->last != NULL)
        client->last->ends_batch = true;
    else if (buffer_length(&client->stream.output) > 0 && !client->stream.congested)
        client_wake(client);
}
