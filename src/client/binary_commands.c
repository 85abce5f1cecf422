#include "client/binary_commands.h"

#include "client/dispatch.h"
#include "client/login.h"
#include "client/offer.h"
#include "protocol/binary_command.h"
#include "protocol/item.h"

/* Each is a race for a new counter that another client has won, and then deleted it. */
#define MOST_ATTEMPTS 4

/* Each take_ function returns false to stall. Only the client's `step` may have changed then. */

static bool send_part(struct client *client, const struct binary_command *part,
                      enum binary_part role, bool may_be_retried)
{
    client->binary.tag.part = (uint8_t)role;
    client->binary.tag.may_be_retried = may_be_retried;
    client->binary.must_retry = false;
    if (!dispatch_has_room(client, part->command.traits) ||
        !dispatch_keyed(client, &part->command, part->value, NULL))
        return false;
    client->binary.tag.may_be_retried = false;
    return true;
}

static bool take_command(struct client *client, const struct binary_request *request)
{
    struct binary_state *state = &client->binary;
    struct binary_storage storage;
    struct binary_command part;
    bool reads = binary_kind_reads(request->kind);
    binary_translate(request, !reads && offer_has_meta(client), &storage, &part);
    if (part.command.error != NULL)
        return dispatch_frame(client, &(struct frame){part.command});
    if (!send_part(client, &part, part.lacks_token ? PART_WRITE : PART_WHOLE, part.lacks_initial))
        return false;
    counter_add(&client->thread->counters->commands[part.command.verb], 1);
    state->needs_token = part.lacks_token;
    state->step = part.lacks_initial ? STEP_AWAIT_COUNT : STEP_TOKEN;
    return true;
}

static bool take_creation(struct client *client, const struct binary_request *request)
{
    struct binary_state *state = &client->binary;
    struct binary_storage storage;
    struct binary_command part;
    binary_creating(request, &storage, &part);
    if (!send_part(client, &part, state->needs_token ? PART_WRITE : PART_WHOLE,
                   state->attempts < MOST_ATTEMPTS))
        return false;
    state->attempts++;
    state->step = STEP_AWAIT_CREATION;
    return true;
}

static bool take_outcome(struct client *client, enum binary_step retry)
{
    if (client->pipeline.first != NULL)
        return false;
    client->binary.step = (uint8_t)(client->binary.must_retry ? retry : STEP_TOKEN);
    return true;
}

static bool take_token(struct client *client, const struct binary_request *request)
{
    struct binary_command gets = {{VERB_GETS, verbs[VERB_GETS].traits, .key = request->key},
                                  SLICE("")};
    if (client->binary.needs_token && !send_part(client, &gets, PART_TOKEN, false))
        return false;
    client->binary.step = STEP_COMMAND;
    client->binary.attempts = 0;
    return true;
}

static bool take_keyed(struct client *client, const struct binary_request *request)
{
    for (bool goes_on = true; goes_on;) {
        enum binary_step step = client->binary.step;
        if (step == STEP_TOKEN)
            return take_token(client, request);
        goes_on =
            step == STEP_COMMAND ? take_command(client, request)
            : step == STEP_CREATION
                ? take_creation(client, request)
                : take_outcome(client, step == STEP_AWAIT_COUNT ? STEP_CREATION : STEP_COMMAND);
    }
    return false;
}

/* As in memcached, readers must not go on seeing what the client tried to replace. */
static bool take_refused(struct client *client, const struct binary_request *request)
{
    struct command_storage storage;
    struct command refused = {VERB_UNKNOWN, .error = request->error};
    bool evicts = request->kind == BINARY_SET && request->cas == 0 && !request->is_last &&
                  (token_can_hold(request->key) || request->key.length <= LONGEST_BASE64_KEY);
    if (!evicts)
        return dispatch_frame(client, &(struct frame){refused});
    struct command deletion = item_deleting(request->key, &storage);
    return dispatch_has_room(client, deletion.traits) &&
           dispatch_keyed(client, &deletion, SLICE(""), request->error);
}

static bool take_unkeyed(struct client *client, const struct binary_request *request)
{
    enum binary_kind kind = request->kind;
    enum verb verb = kind == BINARY_FLUSH     ? VERB_FLUSH_ALL
                     : kind == BINARY_VERSION ? VERB_VERSION
                     : kind == BINARY_STAT    ? VERB_STATS
                                              : VERB_META_NOOP;
    struct frame frame = {{verb, verbs[verb].traits, .key = SLICE(""), .arguments = request->key}};
    if (request->extras.length > 0)
        frame.command.exptime = binary_exptime(request, 0);
    if (kind >= BINARY_SASL_LIST && dispatch_has_room(client, 0))
        frame.command.error = login_by_sasl(client, request);
    if (!dispatch_frame(client, &frame))
        return false;
    counter_add(&client->thread->counters->commands[kind == BINARY_QUIT ? VERB_QUIT : verb], 1);
    return true;
}

bool binary_take_next(struct client *client)
{
    struct buffer *input = &client->stream.input;
    buffer_consume(input, framer_skip(&client->framer, buffer_contents(input)));
    struct framer_limits limits = dispatch_limits(client);
    struct binary_request request;
    if (!binary_peek(&limits, buffer_contents(input), &request))
        return false;
    client->binary.tag = (struct binary_tag){request.opaque, request.opcode, PART_WHOLE};
    client->stalled = !(request.is_ignored              ? true
                        : request.error != NULL         ? take_refused(client, &request)
                        : request.kind <= BINARY_DELETE ? take_keyed(client, &request)
                                                        : take_unkeyed(client, &request));
    if (client->stalled)
        return false;
    bool is_last = request.is_last || request.kind == BINARY_QUIT || login_is_given_up(client);
    client->framer.discard.bytes = request.discard;
    buffer_consume(input, is_last ? buffer_length(input) : request.length);
    client->input_ended |= is_last;
    return true;
}
