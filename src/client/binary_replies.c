#include "client/binary_replies.h"

#include "base/decimal.h"
#include "protocol/binary.h"

/* No item has this token, so it says truthfully that the item has changed since. */
#define OUTDATED_TOKEN UINT64_MAX

static void send_response(struct client *client, const struct binary_response *response)
{
    char head[BINARY_HEAD_LIMIT];
    stream_queue(&client->stream, binary_put_head(head, response));
    stream_queue(&client->stream, response->key);
    client_write(client, response->value, SLICE(""));
}

static struct binary_response response_to(struct binary_tag tag)
{
    return (struct binary_response){tag.opcode, STATUS_OK, tag.opaque, .key = SLICE(""),
                                    .value = SLICE("")};
}

static void send_failure(struct client *client, struct binary_tag tag, enum binary_status status,
                         struct slice key, struct slice line)
{
    const struct binary_opcode *opcode = &binary_opcodes[tag.opcode];
    bool is_miss = status == STATUS_NOT_FOUND && binary_kind_reads(opcode->kind);
    struct binary_response response = response_to(tag);
    response.status = status;
    if (is_miss && opcode->shows_key)
        response.key = key;
    else
        response.value = binary_status_text(status).length > 0 ? binary_status_text(status) : line;
    if (!is_miss || !opcode->is_quiet)
        send_response(client, &response);
}

static uint32_t flags_in(const struct reply *reply)
{
    struct slice rest = reply->line;
    uint64_t flags = 0;
    if (reply->kind != REPLY_VALUE)
        return (uint32_t)meta_number(rest, 'f');
    token_next(&rest);
    token_next(&rest);
    decimal_parse(token_next(&rest), &flags);
    return (uint32_t)flags;
}

static uint64_t number_in(struct slice digits)
{
    uint64_t number = 0;
    decimal_take(&digits, &number);
    return number;
}

static void send_hit(struct client *client, struct binary_tag tag, struct slice key,
                     const struct reply *reply)
{
    const struct binary_opcode *opcode = &binary_opcodes[tag.opcode];
    struct binary_response response = response_to(tag);
    response.cas = cas_in_reply(reply);
    response.has_flags = true;
    response.flags = flags_in(reply);
    response.key = opcode->shows_key ? key : SLICE("");
    response.value = opcode->kind != BINARY_TOUCH ? reply_value(reply) : SLICE("");
    send_response(client, &response);
}

/* Writes */

static void send_written(struct client *client, struct binary_tag tag, uint64_t cas)
{
    char count[sizeof(uint64_t)];
    struct binary_response response = response_to(tag);
    response.cas = cas;
    if (binary_kind_counts(binary_opcodes[tag.opcode].kind))
        response.value =
            slice_between(count, binary_put_number(count, client->binary.written, sizeof count));
    send_response(client, &response);
}

static void take_written(struct client *client, struct binary_tag tag,
                         const struct message *message, const struct reply *reply)
{
    struct binary_state *state = &client->binary;
    const struct binary_opcode *opcode = &binary_opcodes[tag.opcode];
    struct slice value = message_value(message);
    if (binary_kind_counts(opcode->kind))
        state->written = number_in(reply->kind == REPLY_NUMBER       ? reply->line
                                   : reply->kind == REPLY_META_VALUE ? reply_value(reply)
                                                                     : value);
    else if (tag.part == PART_WRITE)
        state->written = hash_of(HASH_XXH3, value);
    state->length = (uint32_t)value.length;
    state->awaits_token = tag.part == PART_WRITE;
    bool has_token = verbs[message->verb].syntax == SYNTAX_META && opcode->kind != BINARY_DELETE;
    if (!state->awaits_token && !opcode->is_quiet)
        send_written(client, tag, has_token ? cas_in_reply(reply) : 0);
}

/* A token must not let the client overwrite what another has written meanwhile. */
static bool shows_own_write(const struct binary_state *state, enum binary_kind kind,
                            struct slice value)
{
    if (binary_kind_counts(kind))
        return number_in(value) == state->written;
    if (kind == BINARY_APPEND)
        value = slice_after(value, value.length - MIN(value.length, state->length));
    else if (kind == BINARY_PREPEND)
        value.length = MIN(value.length, state->length);
    return hash_of(HASH_XXH3, value) == state->written;
}

static void take_token(struct client *client, struct binary_tag tag, const struct reply *reply)
{
    struct binary_state *state = &client->binary;
    if (!state->awaits_token)
        return;
    state->awaits_token = false;
    bool is_own = reply->kind == REPLY_VALUE &&
                  shows_own_write(state, binary_opcodes[tag.opcode].kind, reply_value(reply));
    send_written(client, tag, is_own ? cas_in_reply(reply) : OUTDATED_TOKEN);
}

/* What the proxy answers itself */

static void send_stats(struct client *client, struct binary_tag tag, struct slice text)
{
    while (slice_starts_with(text, SLICE("STAT "))) {
        const char *end = memchr(text.data, '\r', text.length);
        struct slice rest = slice_between(text.data + strlen("STAT "), end);
        struct binary_response response = response_to(tag);
        response.key = token_next(&rest);
        response.value = token_skip_spaces(rest);
        send_response(client, &response);
        text = slice_between(end + 2, slice_end(text));
    }
    struct binary_response last = response_to(tag);
    send_response(client, &last);
}

static void send_done(struct client *client, struct binary_tag tag, struct slice line)
{
    const struct binary_opcode *opcode = &binary_opcodes[tag.opcode];
    struct binary_response response = response_to(tag);
    if (opcode->kind == BINARY_VERSION)
        response.value = slice_after(line, strlen("VERSION "));
    else if (opcode->kind == BINARY_SASL_LIST)
        response.value = SLICE("PLAIN");
    else if (opcode->kind == BINARY_SASL_AUTH)
        response.value = SLICE("Authenticated");
    if (!opcode->is_quiet)
        send_response(client, &response);
}

void binary_reply(struct client *client, struct binary_tag tag, const struct message *message,
                  struct slice text)
{
    enum binary_kind kind = binary_opcodes[tag.opcode].kind;
    struct slice key = message != NULL ? message->key : SLICE("");
    struct reply reply = {REPLY_META_MISS, SLICE("")};
    if (kind == BINARY_STAT && !slice_starts_with(text, SLICE("ERROR")) &&
        memmem(text.data, MIN(text.length, strlen("SERVER_ERROR")), "_ERROR", 6) == NULL) {
        send_stats(client, tag, text);
        return;
    }
    if (text.length > 0)
        reply_parse(text, message != NULL && message->has_binary_key ? key : SLICE(""), &reply);
    enum binary_status status = binary_status_of(kind, &reply);
    if (tag.part == PART_TOKEN)
        take_token(client, tag, &reply);
    else if (tag.may_be_retried && (status == STATUS_NOT_FOUND || status == STATUS_NOT_STORED))
        client->binary.must_retry = true;
    else if (status != STATUS_OK)
        send_failure(client, tag, status, key, reply.line);
    else if (binary_kind_reads(kind))
        send_hit(client, tag, key, &reply);
    else if (kind <= BINARY_DELETE && message != NULL)
        take_written(client, tag, message, &reply);
    else
        send_done(client, tag, reply.line);
}
