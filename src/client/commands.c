#include "client/commands.h"

#include "client/binary_commands.h"
#include "client/dispatch.h"
#include "client/login.h"
#include "client/replies.h"
#include "protocol/fleet_items.h"
#include "routing/router.h"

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
    if (!dispatch_has_room(client, command.traits) ||
        !dispatch_find_route(client, command.key, command.traits, &route))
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

static bool take_frame(struct client *client, struct frame *frame)
{
    const struct command *command = &frame->command;
    if (command->error == NULL && verbs[command->verb].syntax == SYNTAX_RETRIEVAL)
        return dispatch_has_room(client, TRAIT_PURE) && take_retrieval(client, frame);
    if (command->verb != VERB_SET || command->error != NULL || !client_logs_in_again(client, frame))
        return dispatch_frame(client, frame);
    if (!dispatch_has_room(client, command->traits))
        return false;
    replies_say(client, command, SLICE("STORED\r\n"));
    return true;
}

static bool peek(struct client *client, struct frame *frame)
{
    struct buffer *input = &client->stream.input;
    buffer_consume(input, framer_skip(&client->framer, buffer_contents(input)));
    struct framer_limits limits = dispatch_limits(client);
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
    if (frame.command.is_http || client->is_dismissed ||
        (frame.command.verb == VERB_QUIT && !frame.command.error)) {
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
    bool is_binary = client->binary.tag.part != PART_NONE;
    while (!client_is_newcomer(client) &&
           (is_binary ? binary_take_next(client) : take_next(client)))
        continue;
    stream_settle_input(&client->stream);
    if (client->pipeline.last != NULL)
        slot_of(client->pipeline.last)->ends_batch = true;
    else if (buffer_length(&client->stream.output) > 0 && !client->stream.congested)
        client_wake(client);
}
