#include "client/login.h"

#include "base/log.h"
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

static void try_login(struct client *client, struct slice value)
{
    if (users_include(users_of(client), (struct slice){value.data, value.length - 2})) {
        stream_queue(&client->stream, SLICE("STORED\r\n"));
        newcomer_end(client);
        return;
    }
    /* The log leaves out the user too, because people type their password there. */
    log_limited(LOG_WARNING, "client %s gave a wrong user or password",
                socket_peer(client->stream.descriptor).text);
    counters_increment(client->traffic, COUNTER_LOGINS_FAILED);
    stream_queue(&client->stream, SLICE(ERROR_LOGIN));
    client->input_ended |= ++client->failed_logins == MOST_FAILED_LOGINS;
}

/* Returns false when there is nothing more to take for now. */
static bool take_command(struct client *client)
{
    static const struct framer_limits limits = {NEWCOMER_READ_SIZE / 2, LOGIN_LONGEST_CREDENTIALS,
                                                NEWCOMER_READ_SIZE};
    struct buffer *input = &client->stream.input;
    struct frame frame;
    buffer_consume(input, framer_skip(&client->framer, buffer_contents(input)));
    if (buffer_length(input) == 0 ||
        !framer_peek(&client->framer, &limits, buffer_contents(input), &frame))
        return false;
    bool leaves = frame.command.verb == VERB_QUIT || frame.command.is_http;
    if (frame.command.verb == VERB_SET && frame.command.error == NULL)
        try_login(client, frame.value);
    else if (!leaves)
        stream_queue(&client->stream, SLICE(ERROR_UNAUTHENTICATED));
    framer_accept(&client->framer, &frame);
    leaves |= client->failed_logins == MOST_FAILED_LOGINS;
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
        if (client->stalled || !take_command(client))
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
