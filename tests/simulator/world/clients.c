#include "simulator/world/clients.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/decimal.h"
#include "protocol/token.h"
#include "simulator/checks/observer.h"
#include "simulator/checks/verdict.h"
#include "simulator/kernel/network.h"
#include "simulator/kernel/transcript.h"
#include "simulator/world/proxies.h"

struct connection {
    struct socket *socket;
    struct thread *user; /* It is NULL while the connection is idle. */
    uint64_t used_since;
};

static struct connection connections[MOST_PROXIES][CLIENTS_MOST_CONNECTIONS];
static size_t pipelines;

/* Connections */

static void disconnect(struct connection *connection)
{
    socket_close(connection->socket, CLOSE_IN_ORDER);
    connection->socket = NULL;
}

static bool is_broken(const struct socket *socket)
{
    return socket->has_ended || socket->error != 0;
}

static void on_change(struct socket *socket)
{
    struct connection *connection = socket->owner;
    thread_wake(connection->user);
    if (connection->user == NULL && is_broken(socket))
        disconnect(connection);
}

static struct connection *take_connection(size_t proxy)
{
    ARRAY_EACH (connection, connections[proxy], CLIENTS_MOST_CONNECTIONS) {
        if (connection->user != NULL)
            continue;
        connection->user = thread_current();
        connection->used_since = time_now();
        if (connection->socket == NULL)
            connection->socket = network_connect(proxy_host(proxy), LOOPBACK_ADDRESS);
        connection->socket->owner = connection;
        connection->socket->changed = on_change;
        return connection;
    }
    return NULL;
}

bool clients_have_room(size_t proxy)
{
    ARRAY_EACH (connection, connections[proxy], CLIENTS_MOST_CONNECTIONS) {
        if (connection->user == NULL)
            return true;
    }
    return false;
}

uint64_t clients_waiting_since(size_t *oldest)
{
    uint64_t since = NEVER;
    PROXIES_EACH (proxy) {
        ARRAY_EACH (connection, connections[proxy], CLIENTS_MOST_CONNECTIONS) {
            if (connection->user != NULL && connection->used_since < since) {
                since = connection->used_since;
                *oldest = proxy;
            }
        }
    }
    return since;
}

void clients_disconnect(size_t proxy)
{
    ARRAY_EACH (connection, connections[proxy], CLIENTS_MOST_CONNECTIONS) {
        if (connection->user == NULL && connection->socket != NULL)
            disconnect(connection);
    }
}

/* Requests */

/* Gets of rising keys share a line. So no key is there twice, and each hit has one place. */
static bool joins_next(struct operation **operations, size_t index, size_t count)
{
    const struct operation *this = operations[index];
    const struct operation *next = index + 1 < count ? operations[index + 1] : NULL;
    return next != NULL && this->kind <= OPERATION_GETS && next->kind == this->kind &&
           strcmp(this->key->name, next->key->name) < 0;
}

static void write_storage(const struct operation *operation, struct bytes *out)
{
    char value[32], *end = value;
    const struct key *key = operation->key;
    bool appends = operation->kind == OPERATION_APPEND;
    if (key->kind == KEY_COUNTER) {
        end = decimal_put(end, operation->id * COUNTER_STEP);
    } else {
        end = decimal_put(slice_put(end, appends ? SLICE("<") : SLICE("[")), operation->id);
        *end++ = appends ? '>' : ']';
    }
    size_t length = (size_t)(end - value) + operation->padding;
    if (operation->kind == OPERATION_META_SET)
        bytes_printf(out, "ms %s %zu", key->name, length);
    else
        bytes_printf(out, "%s %s 0 %d %zu", operation_verb(operation->kind), key->name,
                     key->kind == KEY_LOCK ? LOCK_SECONDS : 0, length);
    if (operation->kind == OPERATION_CAS)
        bytes_printf(out, " %" PRIu64, operation->number);
    bytes_printf(out, "\r\n%.*s%*s\r\n", (int)(end - value), value, (int)operation->padding, "");
}

static void write_request(const struct operation *operation, bool continues_line, bool ends_line,
                          struct bytes *out)
{
    static const char *const arguments[OPERATION_FLUSH + 1] = {
        [OPERATION_META_GET] = " v", [OPERATION_TOUCH] = " 0", [OPERATION_INCR] = " 1"};
    enum operation_kind kind = operation->kind;
    if (kind >= OPERATION_SET && kind <= OPERATION_CAS) {
        write_storage(operation, out);
        return;
    }
    bytes_append(out, slice_of(continues_line ? "" : operation_verb(kind)));
    bytes_append(out, slice_of(kind == OPERATION_GAT ? " 0 " : kind == OPERATION_FLUSH ? "" : " "));
    bytes_append(out, slice_of(operation->key != NULL ? operation->key->name : ""));
    bytes_append(out, slice_of(arguments[kind] != NULL ? arguments[kind] : ""));
    bytes_append(out, slice_of(ends_line ? "\r\n" : ""));
}

/* Replies */

/* Returns false if the connection is lost first. The line stays in the input. */
static bool await_line(struct socket *socket, struct slice *line)
{
    for (;;) {
        struct slice input = bytes_contents(&socket->input);
        const char *end = memchr(input.data, '\n', input.length);
        if (end != NULL) {
            *line = slice_between(input.data, end - 1);
            return true;
        }
        if (is_broken(socket))
            return false;
        thread_wait(NEVER);
    }
}

static enum result result_of(struct operation *operation, struct slice line)
{
    static const struct {
        const char *start;
        enum result result;
    } replies[] = {
        {"END", RESULT_MISS},     {"EN", RESULT_MISS},
        {"STORED", RESULT_DONE},  {"HD", RESULT_DONE},
        {"DELETED", RESULT_DONE}, {"TOUCHED", RESULT_DONE},
        {"OK", RESULT_DONE},      {"NOT_", RESULT_MISS},
        {"EXISTS", RESULT_MISS},  {"SERVER_ERROR", RESULT_ERROR},
        {"VALUE ", RESULT_MISS},
    };
    ARRAY_EACH (reply, replies, COUNT_OF(replies)) {
        if (slice_starts_with(line, slice_of(reply->start)))
            return reply->result;
    }
    if (operation->kind == OPERATION_INCR && decimal_parse(line, &operation->number))
        return RESULT_DONE;
    bool is_meta = operation->kind == OPERATION_META_GET || operation->kind == OPERATION_META_SET;
    if (is_meta && plan_has(TOGGLE(MIXED_RELEASES)) && slice_equal(line, SLICE("ERROR")))
        return RESULT_UNSUPPORTED;
    verdict_fail(CHECK_HARM, operation->key, "%s got the reply \"%.*s\"",
                 verdict_describe(operation).text, (int)line.length, line.data);
    return RESULT_ERROR;
}

/* Returns whether the line begins a hit of this operation, and if so sets the value's length. */
static bool is_hit(struct operation *operation, struct slice line, uint64_t *length)
{
    struct slice word = token_next(&line);
    if (operation->kind == OPERATION_META_GET)
        return slice_equal(word, SLICE("VA")) && decimal_parse(token_next(&line), length);
    if (!slice_equal(word, SLICE("VALUE")) || operation->kind > OPERATION_GAT ||
        !slice_equal(token_next(&line), slice_of(operation->key->name)))
        return false;
    token_next(&line);
    bool has_length = decimal_parse(token_next(&line), length);
    decimal_parse(token_next(&line), &operation->number);
    return has_length;
}

static void conclude(struct operation *operation, enum result result, struct slice reply,
                     struct slice value)
{
    char summary[48], *end = slice_put(summary, slice_of(operation_verb(operation->kind)));
    end = token_put(end, slice_of(operation->key != NULL ? operation->key->name : "*"));
    transcript_trace("client", proxy_name(operation->proxy), slice_between(summary, end), reply);
    operation->result = result;
    operation->end = result != RESULT_ERROR ? time_now() : NEVER;
    observer_note_reply(operation, value);
}

/* Returns false if the connection is lost. */
static bool read_reply(struct socket *socket, struct operation *operation, bool ends_line)
{
    struct slice line;
    uint64_t length;
    if (!await_line(socket, &line))
        return false;
    if (is_hit(operation, line, &length)) {
        size_t whole = line.length + 2 + length + 2;
        while (bytes_length(&socket->input) < whole) {
            if (is_broken(socket))
                return false;
            thread_wait(NEVER);
        }
        struct slice reply = {bytes_contents(&socket->input).data, whole};
        conclude(operation, RESULT_DONE, reply,
                 (struct slice){reply.data + line.length + 2, length});
        socket_consume(socket, whole);
        ends_line &= operation->kind != OPERATION_META_GET;
        if (ends_line && !await_line(socket, &line))
            return false;
    } else {
        conclude(operation, result_of(operation, line), line, SLICE(""));
    }
    socket_consume(socket, ends_line ? line.length + 2 : 0);
    return true;
}

static void send_pipeline(size_t proxy, struct socket *socket, struct operation **operations,
                          size_t count, uint64_t gap)
{
    static struct bytes request;
    uint64_t delay = 0;
    pipelines++;
    for (size_t index = 0; index < count; index++) {
        struct operation *operation = operations[index];
        bool ends_line = !joins_next(operations, index, count);
        operation->proxy = proxy;
        operation->process = proxy_process(proxy);
        operation->pipeline = pipelines;
        operation->start = time_now() + delay;
        write_request(operation, index > 0 && joins_next(operations, index - 1, count), ends_line,
                      &request);
        if (index + 1 == count || (gap > 0 && ends_line)) {
            socket_send(socket, bytes_contents(&request), delay);
            bytes_consume(&request, bytes_length(&request));
            delay += gap;
        }
        observer_note_request(operation);
    }
}

bool clients_perform(size_t proxy, struct operation **operations, size_t count, uint64_t gap)
{
    struct connection *connection = proxy_takes_clients(proxy) ? take_connection(proxy) : NULL;
    if (connection == NULL)
        return false;
    struct socket *socket = connection->socket;
    /* A proxy that is killed as it accepts leaves the connection half open. */
    for (uint64_t end = time_now() + SECOND;
         !socket->is_connected && !is_broken(socket) && time_now() < end;)
        thread_wait(end);
    bool is_sent = socket->is_connected && !is_broken(socket);
    if (is_sent)
        send_pipeline(proxy, socket, operations, count, gap);
    for (size_t index = 0; is_sent && index < count; index++) {
        if (!read_reply(socket, operations[index], !joins_next(operations, index, count))) {
            observer_note_lost_connection(operations + index, count - index);
            break;
        }
    }
    connection->user = NULL;
    if (!is_sent || is_broken(socket) || !proxy_takes_clients(proxy))
        disconnect(connection);
    return is_sent;
}
