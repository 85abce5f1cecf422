#include "proxy/gate.h"

#include "base/log.h"
#include "config/access.h"
#include "net/socket.h"
#include "protocol/errors.h"
#include "protocol/login.h"

#define MOST_FAILED_LOGINS 3
/* A handshake holds tens of kilobytes, so in a crowd each gets less time. */
#define CROWD 1024
#define TIMEOUT_IN_CROWD_MS SECOND_MS

static const struct users *users_of(const struct client *client)
{
    const struct access *access = client->worker->settings->access;
    return access != NULL && access->users.count > 0 ? &access->users : NULL;
}

void gate_enter(struct client *client)
{
    if (stream_is_ready(&client->stream) && users_of(client) == NULL)
        return;
    client->entered_at = clock_milliseconds();
    client->worker->gate_count++;
    list_append(&client->worker->gate, &client->gate_node);
}

void gate_leave(struct client *client)
{
    client->worker->gate_count -= gate_holds(client);
    list_remove(&client->gate_node);
}

static void try_login(struct client *client, struct slice value)
{
    if (users_include(users_of(client), (struct slice){value.data, value.length - 2})) {
        stream_queue(&client->stream, SLICE("STORED\r\n"));
        gate_leave(client);
        return;
    }
    /* The user is left out too: people type their password there. */
    log_limited(LOG_WARNING, "client %s gave a wrong user or password",
                socket_peer(client->stream.descriptor).text);
    worker_count(client->worker, COUNTER_LOGINS_FAILED);
    stream_queue(&client->stream, SLICE(ERROR_LOGIN));
    client->input_ended |= ++client->failed_logins == MOST_FAILED_LOGINS;
}

/* Returns false when there is nothing more to take for now. */
static bool take_command(struct client *client)
{
    static const struct framer_limits limits = {GATE_READ_SIZE / 2, LOGIN_LONGEST_CREDENTIALS,
                                                GATE_READ_SIZE};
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

bool gate_is_login(const struct client *client, const struct frame *frame)
{
    const struct users *users = users_of(client);
    if (users == NULL || frame->command.value_length > LOGIN_LONGEST_CREDENTIALS)
        return false;
    struct slice value = {frame->value.data, frame->command.value_length};
    const char *space = memchr(value.data, ' ', value.length);
    return space != NULL && space == memrchr(value.data, ' ', value.length) &&
           users_include(users, value);
}

void gate_run(struct client *client)
{
    if (stream_is_ready(&client->stream) && users_of(client) == NULL)
        gate_leave(client);
    while (gate_holds(client) && buffer_length(&client->stream.input) > 0) {
        client->stalled = buffer_length(&client->stream.output) >= GATE_READ_SIZE;
        if (client->stalled || !take_command(client))
            return;
    }
}

void gate_keep_house(struct worker *worker)
{
    uint64_t now = clock_milliseconds();
    LIST_EACH (node, &worker->gate) {
        struct client *client = CONTAINER_OF(node, struct client, gate_node);
        uint64_t waited = now - client->entered_at;
        if (waited < worker->settings->handshake_timeout &&
            (worker->gate_count <= CROWD || waited < TIMEOUT_IN_CROWD_MS))
            return;
        /* A reload has done away with the login. */
        if (stream_is_ready(&client->stream) && users_of(client) == NULL) {
            gate_leave(client);
            continue;
        }
        log_limited(LOG_WARNING, "closing client %s: %s timed out",
                    socket_peer(client->stream.descriptor).text,
                    stream_is_ready(&client->stream) ? "its login" : "its TLS handshake");
        worker_count(worker, COUNTER_HANDSHAKES_TIMED_OUT);
        client_close(client);
    }
}
