#include "proxy/link.h"

#include <errno.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "net/socket.h"
#include "protocol/cas.h"
#include "protocol/errors.h"

#define READ_SIZE (256 * KIB)
#define OUTPUT_TARGET (256 * KIB)
#define MOST_READS_OVERTAKEN 128

static void queue_init(struct message_queue *queue)
{
    *queue = (struct message_queue){.end = &queue->first};
}

static void queue_push(struct message_queue *queue, struct message *message)
{
    message->next = NULL;
    *queue->end = message;
    queue->end = &message->next;
}

static struct message *queue_pop(struct message_queue *queue)
{
    struct message *message = queue->first;
    queue->first = message->next;
    if (queue->first == NULL)
        queue->end = &queue->first;
    return message;
}

/* The connection has an outdated address or credentials, so it only finishes what it has. */
static bool has_moved(const struct link *link)
{
    return link->moves != link->server->moves;
}

static bool has_more_to_write(const struct link *link)
{
    return !link->held && link->queued.first != NULL && link->login == LOGIN_DONE &&
           !has_moved(link);
}

/* Failing */

static const struct message *oldest(const struct link *link)
{
    return link->awaiting.first != NULL ? link->awaiting.first : link->queued.first;
}

static bool silent_since_idle(const struct link *link)
{
    return link->stream.bytes_read > 0 && link->stream.bytes_read == link->read_when_idle;
}

/* `error` is an errno, or 0 if the server closed the connection. */
static void lose_connection(struct link *link, int error)
{
    if (link_is_idle(link)) {
        link_abandon(link, NULL);
        if (link->handlers->closed != NULL)
            link->handlers->closed(link);
        return;
    }
    /* A connection that died while idle says so within a round trip. */
    struct link_failure failure = {
        .kind = COUNTER_CONNECTIONS_LOST,
        .went_stale =
            silent_since_idle(link) && link->watchdog.now - oldest(link)->queued_tick <= 1,
    };
    stream_explain(&link->stream, error, &failure.cause);
    if (link->stream.bytes_read == 0 && link->stream.bytes_written > 0 &&
        !stream_is_encrypted(&link->stream))
        problem_prefix(&failure.cause,
                       "no answer on a new connection (if it uses TLS, set tls = on)");
    link->handlers->failure(link, &failure);
}

static bool reject_input(struct link *link, const char *what)
{
    struct link_failure failure = {.kind = COUNTER_BAD_REPLIES};
    struct slice input = buffer_contents(&link->stream.input);
    const char *line_end = memchr(input.data, '\r', input.length);
    /* One line is enough, and keeps values out of the log. */
    problem_set(&failure.cause, "%s: \"%s\"", what,
                log_escape(line_end ? slice_between(input.data, line_end) : input).text);
    link->handlers->failure(link, &failure);
    return false;
}

/* Reading */

static void answer_with_cas(struct link *link, struct message *message, const struct reply *reply)
{
    struct blocks *blocks = &link->stream.loop->blocks;
    size_t size = reply->length + CAS_GROWTH;
    char *bytes = blocks_take(blocks, size);
    struct reply shown = cas_to_client(bytes, reply, link->server->cas_offset);
    link->handlers->reply(link, message, &shown);
    blocks_give(blocks, bytes, size);
}

static void answer_oldest(struct link *link, const struct reply *reply)
{
    struct message *message = queue_pop(&link->awaiting);
    if (message == link->timed) {
        link->timed = NULL;
        pacer_sample(&link->stream.loop->pacer, &link->round_trips,
                     clock_nanoseconds() - link->timed_since);
    }
    link->watchdog.woke_from_long_idle = false;
    if (message->shows_cas && reply != NULL)
        answer_with_cas(link, message, reply);
    else
        link->handlers->reply(link, message, reply);
}

/* Hits come in request order and misses are left out, so a hit settles every key before it. */
static bool match_retrieval(struct link *link, const struct reply *reply,
                            const struct reply *result)
{
    if (!reply_is(reply, REPLY_BIT(REPLY_VALUE) | REPLY_BIT(REPLY_END)))
        return false;
    bool is_hit = reply->kind == REPLY_VALUE;
    const struct message *target = link->awaiting.first;
    for (; !is_hit || !slice_equal(target->key, reply->key); target = target->next) {
        if (target->ends_line && is_hit)
            return false;
        if (target->ends_line)
            break;
    }
    while (link->awaiting.first != target)
        answer_oldest(link, NULL);
    link->closing = is_hit && target->ends_line ? REPLY_BIT(REPLY_END) : 0;
    answer_oldest(link, is_hit ? result : NULL);
    return true;
}

/* `result` is what the sender gets: `reply` itself, or an error in its place. */
static bool match(struct link *link, struct reply *reply, const struct reply *result)
{
    struct message *message = link->awaiting.first;
    if (link->closing != 0) {
        bool fits = reply_is(reply, link->closing);
        link->closing = 0;
        return fits;
    }
    if (message_is_retrieval(message))
        return match_retrieval(link, reply, result);
    if (message->verb == VERB_STATS && reply->kind == REPLY_STAT) {
        link->handlers->statistic(link, reply);
        return true;
    }
    if (message->needs_noop && reply->kind == REPLY_META_NOOP) {
        answer_oldest(link, NULL);
        return true;
    }
    if (!message_accept_reply(message, reply))
        return false;
    link->closing = message->needs_noop ? REPLY_BIT(REPLY_META_NOOP) : 0;
    answer_oldest(link, result);
    return true;
}

static void discard_input(struct link *link)
{
    size_t length = buffer_length(&link->stream.input);
    size_t count = link->discarding < length ? link->discarding : length;
    buffer_consume(&link->stream.input, count);
    link->discarding -= count;
}

static struct slice binary_key(const struct link *link)
{
    const struct message *message = link->awaiting.first;
    return message != NULL && message->has_binary_key ? message->key : SLICE("");
}

/* Returns false if the link failed. */
static bool read_replies(struct link *link)
{
    static const struct reply too_large = {.kind = REPLY_SERVER_ERROR,
                                           .line = {ERROR_TOO_LARGE, sizeof ERROR_TOO_LARGE - 3},
                                           .length = sizeof ERROR_TOO_LARGE - 1};
    struct buffer *input = &link->stream.input;
    for (discard_input(link); buffer_length(input) > 0; discard_input(link)) {
        if (link->awaiting.first == NULL && link->closing == 0)
            return reject_input(link, "unrequested reply");
        struct reply reply;
        enum reply_status status = reply_parse(buffer_contents(input), binary_key(link), &reply);
        if (status == REPLY_INVALID)
            return reject_input(link, "invalid reply");
        if (status == REPLY_LACKS_LINE)
            break;
        if (reply.kind == REPLY_CLIENT_ERROR && login_is_demanded(reply.line))
            return reject_input(link, "it needs a password from auth_file");
        bool fits = reply.length - reply.line.length <= link->value_limit + 4;
        if (status == REPLY_LACKS_VALUE && fits)
            break;
        size_t length = reply.length;
        if (!match(link, &reply, fits ? &reply : &too_large))
            return reject_input(link, "unexpected reply");
        link->discarding = length;
    }
    return true;
}

static void send_credentials(struct link *link)
{
    struct approach approach = server_approach(link->server);
    /* New ones may be meant only for a connection that is secured in a new way. */
    if (!has_moved(link))
        stream_queue(&link->stream, slice_of(login_request(approach_credentials(&approach)).text));
    access_release(approach.access);
}

/* Returns false if the link failed. */
static bool continue_login(struct link *link)
{
    struct slice input = buffer_contents(&link->stream.input);
    const char *line_end = memmem(input.data, input.length, "\r\n", 2);
    if (line_end == NULL && input.length < COMMAND_LINE_LIMIT)
        return true;
    struct link_failure failure = {.kind = COUNTER_BAD_REPLIES};
    struct slice line = line_end != NULL ? slice_between(input.data, line_end) : SLICE("");
    link->login = login_advance(link->login, line, &failure.cause);
    if (link->login == LOGIN_FAILED) {
        link->handlers->failure(link, &failure);
        return false;
    }
    buffer_consume(&link->stream.input, input.length);
    if (link->login == LOGIN_SENT)
        send_credentials(link);
    else if (link->login == LOGIN_NEEDLESS && !atomic_exchange(&link->server->is_known_open, true))
        log_warning("server %s asks for no password, so it is used without one",
                    link->server->address.text);
    link->login = link->login == LOGIN_SENT ? LOGIN_SENT : LOGIN_DONE;
    loop_defer(link->stream.loop, &link->flush);
    return true;
}

static void on_readable(evutil_socket_t descriptor, short events, void *context)
{
    struct link *link = context;
    enum stream_status status = stream_read(&link->stream, READ_SIZE);
    if (status == STREAM_ENDED || status == STREAM_FAILED) {
        lose_connection(link, status == STREAM_FAILED ? errno : 0);
        return;
    }
    loop_tick(link->stream.loop);
    if (!(link->login == LOGIN_DONE ? read_replies(link) : continue_login(link)))
        return;
    stream_settle_input(&link->stream);
    if (has_moved(link))
        loop_defer(link->stream.loop, &link->flush);
}

/* Writing */

static void mark_written(struct link *link, struct message *message)
{
    message->stream_end = link->stream.bytes_written + buffer_length(&link->stream.output);
    queue_push(&link->awaiting, message);
    if (link->timed == NULL) {
        link->timed = message;
        link->timed_since = clock_nanoseconds();
    }
}

/* Older servers make one socket write for each line, so fewer lines save both sides work. */
static void write_retrievals(struct link *link)
{
    struct buffer *output = &link->stream.output;
    char *line = buffer_reserve(output, &link->stream.loop->blocks, COMMAND_LINE_LIMIT);
    const char *full = line + COMMAND_LINE_LIMIT - KEY_MAX_LENGTH - 3;
    const struct message *first = link->queued.first;
    for (char *out = message_put_retrieval(line, first);;) {
        struct message *message = queue_pop(&link->queued);
        const struct message *next = link->queued.first;
        message->ends_line = next == NULL || out > full || !message_shares_line(first, next);
        buffer_commit(output, message->ends_line ? slice_put(out, SLICE("\r\n")) : out);
        mark_written(link, message);
        if (message->ends_line)
            return;
        out = token_put(out, next->key);
    }
}

static void fill_output(struct link *link)
{
    struct stream *stream = &link->stream;
    link->reads = NULL;
    while (has_more_to_write(link) && buffer_length(&stream->output) < OUTPUT_TARGET) {
        if (message_is_retrieval(link->queued.first)) {
            write_retrievals(link);
        } else {
            message_write(link->queued.first, link->server->cas_offset, &stream->output,
                          &stream->loop->blocks);
            mark_written(link, queue_pop(&link->queued));
        }
    }
}

static void write_output(struct link *link)
{
    do {
        fill_output(link);
        if (stream_flush(&link->stream) == STREAM_FAILED) {
            lose_connection(link, errno);
            return;
        }
    } while (!link->stream.congested && has_more_to_write(link));
    if (has_moved(link) && link->awaiting.first == NULL)
        loop_defer(link->stream.loop, &link->flush);
}

static void on_writable(evutil_socket_t descriptor, short events, void *link)
{
    write_output(link);
}

/* Returns false, with errno set, if that fails at once. */
static bool connect_anew(struct link *link)
{
    link->moves = link->server->moves;
    struct approach approach = server_approach(link->server);
    int descriptor = socket_connect(&approach.endpoint), error = errno;
    if (descriptor >= 0) {
        stream_open(&link->stream, descriptor, approach_tls(&approach), on_readable, on_writable,
                    link);
        link->login = approach_credentials(&approach) != NULL ? LOGIN_ASKING : LOGIN_DONE;
        stream_queue(&link->stream,
                     link->login == LOGIN_ASKING ? SLICE(LOGIN_QUESTION) : SLICE(""));
    }
    access_release(approach.access);
    errno = error;
    return descriptor >= 0;
}

static void flush(struct task *task)
{
    struct link *link = CONTAINER_OF(task, struct link, flush);
    if (link->held || link->queued.first == NULL)
        return;
    if (link->watchdog.idle_since != 0) {
        watchdog_wake(&link->watchdog, clock_milliseconds());
        timer_start(&link->tick, link->watchdog.tick_length);
    }
    if (has_moved(link) && link->awaiting.first == NULL) {
        stream_close(&link->stream);
        link->closing = link->discarding = 0;
    }
    if (!stream_is_open(&link->stream) && !connect_anew(link))
        lose_connection(link, errno);
    else if (!link->stream.congested)
        write_output(link);
}

/* Timing */

static bool awaits_a_write(const struct link *link)
{
    const struct message *message = link->awaiting.first;
    while (message != NULL && !(message->traits & TRAIT_WRITES))
        message = message->next;
    return message != NULL;
}

/* Only up to the oldest request: a frozen server's kernel goes on taking those after it. */
static uint64_t progress(const struct link *link)
{
    uint64_t taken = stream_bytes_delivered(&link->stream);
    uint64_t needed = oldest(link)->stream_end;
    return link->stream.bytes_read + (taken < needed ? taken : needed);
}

static void on_tick(struct timer *timer)
{
    struct link *link = CONTAINER_OF(timer, struct link, tick);
    if (link_is_idle(link) || (link->held && link->awaiting.first == NULL)) {
        watchdog_sleep(&link->watchdog, clock_milliseconds());
        return;
    }
    enum verdict verdict =
        watchdog_tick(&link->watchdog, oldest(link)->queued_tick, progress(link));
    /* A write could still arrive through the old connection, after those sent on a new one. */
    struct link_failure failure = {
        .kind = COUNTER_TIMEOUTS,
        .went_stale = verdict == VERDICT_SUSPECT_CONNECTION && silent_since_idle(link) &&
                      !awaits_a_write(link),
    };
    if (verdict == VERDICT_TIMEOUT || failure.went_stale) {
        problem_set(&failure.cause, "timed out%s",
                    stream_is_ready(&link->stream) ? "" : " in the TLS handshake");
        link->handlers->failure(link, &failure);
    } else {
        timer_start(timer, link->watchdog.tick_length);
    }
}

/* Interface */

void link_init(struct link *link, struct loop *loop, struct server *server,
               const struct link_handlers *handlers)
{
    *link = (struct link){.server = server, .handlers = handlers, .flush.run = flush};
    stream_init(&link->stream, loop);
    timer_init(&link->tick, loop, on_tick);
    queue_init(&link->queued);
    queue_init(&link->awaiting);
    watchdog_sleep(&link->watchdog, clock_milliseconds());
}

void link_configure(struct link *link, uint64_t timeout, size_t value_limit)
{
    watchdog_configure(&link->watchdog, timeout);
    link->value_limit = value_limit;
}

/* Only the order of commands on one key matters, and a write in between would split the line. */
static bool overtake_reads(struct link *link, struct message *message)
{
    if (link->reads == NULL || link->read_count > MOST_READS_OVERTAKEN || message->key.length == 0)
        return false;
    for (const struct message *read = *link->reads; read != NULL; read = read->next) {
        if (slice_equal(read->key, message->key))
            return false;
    }
    message->next = *link->reads;
    *link->reads = message;
    link->reads = &message->next;
    return true;
}

void link_send(struct link *link, struct message *message)
{
    if (link_is_idle(link))
        link->read_when_idle = link->stream.bytes_read;
    message->queued_tick = link->watchdog.now;
    message->queued_at = link->stream.loop->now;
    message->stream_end = UINT64_MAX;
    if (message->traits & TRAIT_PURE) {
        if (link->reads == NULL) {
            link->reads = link->queued.end;
            link->read_count = 0;
        }
        link->read_count++;
        queue_push(&link->queued, message);
    } else if (!overtake_reads(link, message)) {
        link->reads = NULL;
        queue_push(&link->queued, message);
    }
    loop_gather(link->stream.loop, &link->flush);
}

void link_hold(struct link *link, bool held)
{
    link->held = held;
    if (!held && link->queued.first != NULL)
        loop_defer(link->stream.loop, &link->flush);
}

struct message *link_abandon(struct link *link, int *descriptor)
{
    *link->awaiting.end = link->queued.first;
    struct message *messages = link->awaiting.first;
    for (struct message *message = messages; message != NULL; message = message->next) {
        /* A command runs as soon as its own line is there, even if the `mn` after it is not. */
        uint64_t end = message->stream_end - (message->needs_noop ? sizeof "mn\r\n" - 1 : 0);
        message->was_sent = end <= stream_bytes_released(&link->stream);
    }
    queue_init(&link->queued);
    queue_init(&link->awaiting);
    link->reads = NULL;
    link->timed = NULL;
    link->discarding = 0;
    link->closing = 0;
    task_cancel(&link->flush);
    timer_stop(&link->tick);
    watchdog_sleep(&link->watchdog, clock_milliseconds());

    int connection = stream_detach(&link->stream);
    if (descriptor != NULL)
        *descriptor = connection;
    else if (connection >= 0)
        socket_abort(connection);
    return messages;
}
