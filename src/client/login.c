#include "client/login.h"

#include <stdio.h>

#include "base/log.h"
#include "client/binary_replies.h"
#include "client/offer.h"
#include "net/socket.h"
#include "protocol/login.h"

#define MOST_FAILED_LOGINS 3
/* A handshake holds tens of kilobytes, so in a crowd each gets less time. */
#define CROWD 1024
#define TIMEOUT_IN_CROWD_MS SECOND_MS

static const struct users *users_of(const struct client *client)
{
    const struct access *access = client->thread->settings->access;
    return access != NULL && access->users.count > 0 ? &access->users : NULL;
}

void newcomer_begin(struct client *client)
{
    if (stream_is_ready(&client->stream) && users_of(client) == NULL)
        return;
    client->connected_at = clock_milliseconds();
    client->owner->newcomer_count++;
    list_append(&client->owner->newcomers, &client->newcomer_node);
}

void newcomer_end(struct client *client)
{
    client->owner->newcomer_count -= client_is_newcomer(client);
    list_remove(&client->newcomer_node);
}

/* `credentials` is the user, a space and the password. */
static bool try_login(struct client *client, struct slice credentials)
{
    counters_increment(client->traffic, COUNTER_LOGINS);
    if (users_include(users_of(client), credentials)) {
        newcomer_end(client);
        return true;
    }
    /* The log leaves out the user too, because people type their password there. */
    log_limited(LOG_WARNING, "client %s gave a wrong user or password",
                socket_peer(client->stream.descriptor).text);
    counters_increment(client->traffic, COUNTER_LOGINS_FAILED);
    client->failed_logins++;
    return false;
}

bool login_is_given_up(const struct client *client)
{
    return client->failed_logins >= MOST_FAILED_LOGINS;
}

/* PLAIN's message is an identity that is ignored, the user and the password, with NULs between. */
static bool try_plain(struct client *client, struct slice message)
{
    char credentials[LOGIN_LONGEST_CREDENTIALS];
    const char *start = memchr(message.data, '\0', message.length);
    struct slice rest = start != NULL ? slice_between(start + 1, slice_end(message)) : SLICE("");
    const char *middle = memchr(rest.data, '\0', rest.length);
    if (middle == NULL || rest.length > sizeof credentials ||
        memchr(rest.data, ' ', (size_t)(middle - rest.data)) != NULL)
        return try_login(client, SLICE(""));
    slice_put(credentials, rest);
    credentials[middle - rest.data] = ' ';
    return try_login(client, (struct slice){credentials, rest.length});
}

const char *login_by_sasl(struct client *client, const struct binary_request *request)
{
    if (users_of(client) == NULL)
        return ERROR_UNKNOWN;
    if (request->kind == BINARY_SASL_LIST)
        return NULL;
    bool is_plain = request->kind == BINARY_SASL_AUTH && slice_equal(request->key, SLICE("PLAIN"));
    return try_plain(client, is_plain ? request->value : SLICE("")) ? NULL : ERROR_LOGIN;
}

static const struct framer_limits limits = {NEWCOMER_READ_SIZE / 2, LOGIN_LONGEST_CREDENTIALS,
                                            NEWCOMER_READ_SIZE};

/* As in memcached, anything but SASL and `version` ends the connection. */
static bool take_binary_request(struct client *client)
{
    struct buffer *input = &client->stream.input;
    struct binary_request request;
    if (!binary_peek(&limits, buffer_contents(input), &request))
        return false;
    bool is_allowed = request.error == NULL &&
                      (request.kind >= BINARY_SASL_LIST || request.kind == BINARY_VERSION);
    char version[sizeof(struct release_text) + 16];
    snprintf(version, sizeof version, "VERSION %s\r\n", offer_version(client).text);
    const char *reply = !is_allowed                      ? ERROR_UNAUTHENTICATED
                        : request.kind == BINARY_VERSION ? version
                                                         : login_by_sasl(client, &request);
    if (!request.is_ignored)
        binary_reply(client, (struct binary_tag){request.opaque, request.opcode, PART_WHOLE}, NULL,
                     reply != NULL ? slice_of(reply) : SLICE("OK\r\n"));
    bool leaves = !is_allowed || login_is_given_up(client);
    buffer_consume(input, leaves ? buffer_length(input) : request.length);
    client->input_ended |= leaves;
    return true;
}

/* Returns false when there is nothing more to take for now. */
static bool take_command(struct client *client)
{
    struct buffer *input = &client->stream.input;
    struct frame frame;
    buffer_consume(input, framer_skip(&client->framer, buffer_contents(input)));
    if (buffer_length(input) == 0 ||
        !framer_peek(&client->framer, &limits, buffer_contents(input), &frame))
        return false;
    bool leaves = frame.command.verb == VERB_QUIT || frame.command.is_http;
    if (frame.command.verb == VERB_SET && frame.command.error == NULL)
        stream_queue(&client->stream,
                     try_login(client, (struct slice){frame.value.data, frame.value.length - 2})
                         ? SLICE("STORED\r\n")
                         : SLICE(ERROR_LOGIN));
    else if (!leaves)
        stream_queue(&client->stream, SLICE(ERROR_UNAUTHENTICATED));
    framer_accept(&client->framer, &frame);
    leaves |= login_is_given_up(client);
    buffer_consume(input, leaves ? buffer_length(input) : frame.length);
    client->input_ended |= leaves;
    return true;
}

bool client_logs_in_again(const struct client *client, const struct frame *frame)
{
    const struct users *users = users_of(client);
    if (users == NULL || frame->command.value_length > LOGIN_LONGEST_CREDENTIALS)
        return false;
    struct slice value = {frame->value.data, frame->command.value_length};
    const char *space = memchr(value.data, ' ', value.length);
    return space != NULL && space == memrchr(value.data, ' ', value.length) &&
           users_include(users, value);
}

void newcomer_read(struct client *client)
{
    if (stream_is_ready(&client->stream) && users_of(client) == NULL)
        newcomer_end(client);
    while (client_is_newcomer(client) && buffer_length(&client->stream.input) > 0) {
        client->stalled = buffer_length(&client->stream.output) >= NEWCOMER_READ_SIZE;
        if (client->stalled || !(client->binary.tag.part != PART_NONE ? take_binary_request(client)
                                                                      : take_command(client)))
            return;
    }
}

struct client *newcomer_overdue(struct clients *clients)
{
    uint64_t now = clock_milliseconds();
    LIST_EACH (node, &clients->newcomers) {
        struct client *client = CONTAINER_OF(node, struct client, newcomer_node);
        uint64_t waited = now - client->connected_at;
        if (waited < client->thread->settings->handshake_timeout &&
            (clients->newcomer_count <= CROWD || waited < TIMEOUT_IN_CROWD_MS))
            break;
        /* A reload has done away with the login. */
        if (stream_is_ready(&client->stream) && users_of(client) == NULL) {
            newcomer_end(client);
            continue;
        }
        log_limited(LOG_WARNING, "closing client %s: %s timed out",
                    socket_peer(client->stream.descriptor).text,
                    stream_is_ready(&client->stream) ? "its login" : "its TLS handshake");
        counters_increment(client->traffic, COUNTER_HANDSHAKES_TIMED_OUT);
        return client;
    }
    return NULL;
}
