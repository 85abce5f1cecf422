#include "client/commands.h"

#include "base/version.h"
#include "client/login.h"
#include "client/replies.h"
#include "client/stats.h"
#include "protocol/fleet_items.h"
#include "routing/router.h"

/*
 * A client's window. The size of a value is unknown until it arrives, and a shared connection is
 * never paused, so these bound what one client can make the proxy hold. A plain get can be dropped
 * and asked again, unless a write has followed it; every other fetch must be kept.
 */
#define MOST_QUEUED 1024
#define MOST_FETCHES 256
#define MOST_KEPT_FETCHES 40

static bool has_room(const struct client *client, uint8_t traits)
{
    size_t budget = replies_budget(client);
    if (client->dropped_values > 0 || client->queued >= MOST_QUEUED ||
        client->pipeline.updates >= MOST_KEPT_FETCHES ||
        client->held + buffer_length(&client->stream.output) >= budget)
        return false;
    uint32_t fetches = client->queued_fetches;
    if ((traits & TRAIT_FETCHES) && fetches * client->typical_value >= budget)
        return false;
    return fetches < (traits & TRAIT_PURE ? MOST_FETCHES : MOST_KEPT_FETCHES);
}

static bool find_route(struct client *client, struct slice key, uint8_t traits, struct route *route)
{
    /* What follows a flush_all could otherwise wait for its end, and put that off. */
    return !client->is_flushing &&
           router_route(&client->pipeline, client->in_flight > 0, key, traits, route);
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
    if (!has_room(client, command.traits) ||
        !find_route(client, command.key, command.traits, &route))
        return false;
    struct reply_slot *slot = replies_add_slot(client, &command, SLICE(""));
    slot->in_group = true;
    slot->ends_group = rest.length == 0;
    buffer_consume(input, cursor->keys_length - rest.length);
    buffer_consume(input, slot->ends_group ? cursor->tail_length : 0);
    cursor->keys_length = rest.length;
    if (fleet_owns_key(slot->request.message.key)) {
        route_release(&route);
        replies_take_answer(&slot->request, OUTCOME_ANSWERED, NULL);
    } else {
        router_send(&slot->request, &route);
    }
    return true;
}

/* Leaves the keys in the input, and shortens the frame to what comes before them. */
static bool take_retrieval(struct client *client, struct frame *frame)
{
    const struct command *command = &frame->command;
    if (command->key.length == 0) {
        replies_say(client, command, SLICE("END\r\n"));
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
    char storage[KEY_MAX_LENGTH];
    struct slice key = command_raw_key(command, storage);
    if (fleet_owns_key(key)) {
        replies_refuse(client, command, ERROR_FLEET_KEY);
        return true;
    }
    if (!find_route(client, key, command->traits, &route))
        return false;
    if (command->has_value)
        counters_increment(client->traffic, COUNTER_STORES);
    struct reply_slot *slot = replies_add_slot(client, command, value);
    slot->refusal = refusal;
    router_send(&slot->request, &route);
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
    replies_refuse(client, command, command->error);
    return true;
}

static void flush_servers(struct client *client, const struct command *command)
{
    const struct topology *topology = client->thread->topology;
    size_t left = 0, live = 0;
    ARRAY_EACH (entry, topology->servers, topology->server_count) {
        bool is_meant = topology_server_is_in_scope(entry, client->scope->id);
        left += is_meant;
        live += is_meant && entry->is_current && server_state_takes_requests(entry->server->state);
    }
    if (left == 0)
        replies_refuse(client, command, ERROR_NO_SERVER);
    for (const struct topology_server *entry = topology->servers; left > 0; entry++) {
        if (!topology_server_is_in_scope(entry, client->scope->id))
            continue;
        struct reply_slot *slot = replies_add_slot(client, command, SLICE(""));
        slot->in_group = true;
        slot->ends_group = --left == 0;
        slot->refusal = live == 0 ? ERROR_NO_SERVER : NULL;
        router_flush(&slot->request, entry->server);
        /* A request that is answered at once ends the flushing. */
        replies_set_flushing(client, left > 0 || client->in_flight > 0);
    }
}

static bool take_flush(struct client *client, const struct command *command)
{
    struct thread_context *thread = client->thread;
    if (!thread->settings->flush_all) {
        replies_refuse(client, command, ERROR_FLUSH_FORBIDDEN);
        return true;
    }
    /* An earlier write that is retried could otherwise land after the flush. */
    if (client->in_flight > 0)
        return false;
    replies_set_flushing(client, true);
    /* Until a fleet's record has been read, it is unknown which servers there are. */
    if (thread->cluster->key_locks > 0 ||
        clock_coarse_milliseconds() >= thread->cluster->fleets.valid_until) {
        loop_defer_patiently(&thread->loop, &client->service);
        return false;
    }
    counters_increment(client->traffic, COUNTER_FLUSHES);
    int64_t now = time(NULL);
    int64_t delay = lifetime_remaining(command->exptime, now);
    thread->cluster->flush_due = delay > 0 ? now + delay : 0;
    backends_observe_all(client->pipeline.router->backends);
    flush_servers(client, command);
    return true;
}

static bool take_stats(struct client *client, const struct command *command)
{
    /* It waits, so that the figures include this client's earlier commands. */
    if (client->in_flight > 0)
        return false;
    struct buffer text = {0};
    stats_write(client->thread, client->scope, command->arguments, &text);
    replies_say(client, command, buffer_contents(&text));
    buffer_clear(&text, &client->thread->loop.blocks);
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
    if (command->verb == VERB_SET && client_logs_in_again(client, frame)) {
        replies_say(client, command, SLICE("STORED\r\n"));
        return true;
    }
    switch (command->verb) {
    case VERB_FLUSH_ALL:
        return take_flush(client, command);
    case VERB_STATS:
        return take_stats(client, command);
    case VERB_META_NOOP:
        replies_say(client, command, SLICE("MN\r\n"));
        return true;
    case VERB_VERSION:
        replies_say(client, command, SLICE("VERSION " MCRING_PROTOCOL_VERSION "\r\n"));
        return true;
    case VERB_VERBOSITY:
        replies_say(client, command, SLICE("OK\r\n"));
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
    const struct proxy_config *settings = client->thread->settings;
    buffer_consume(input, framer_skip(&client->framer, buffer_contents(input)));
    struct framer_limits limits = {
        .line_length = settings->max_line_length,
        .value_size = settings->max_value_size,
        .waiting_bytes = thread_spare_memory(client->thread),
    };
    /* The memory for what the client has already sent is counted as used. */
    limits.waiting_bytes += limits.waiting_bytes > 0 ? input->capacity : MEMORY_ALLOWANCE;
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
    counter_add(&client->thread->counters->commands[frame.command.verb], 1);
    framer_accept(&client->framer, &frame);
    buffer_consume(input, frame.length);
    /* The body of an HTTP request, which any web page can cause, must not run as commands. */
    if (frame.command.is_http || (frame.command.verb == VERB_QUIT && !frame.command.error)) {
        buffer_consume(input, buffer_length(input));
        client->input_ended = true;
    }
    return true;
}

void commands_take(struct client *client)
{
    client->stalled = false;
    loop_tick(&client->thread->loop);
    if (client_is_newcomer(client))
        newcomer_read(client);
    while (!client_is_newcomer(client) && take_next(client))
        continue;
    stream_settle_input(&client->stream);
    if (client->pipeline.last != NULL)
        slot_of(client->pipeline.last)->ends_batch = true;
    else if (buffer_length(&client->stream.output) > 0 && !client->stream.congested)
        client_wake(client);
}
