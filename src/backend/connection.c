#include "backend/connection.h"

#include <errno.h>

#include "base/memory.h"
#include "net/socket.h"

#define READ_SIZE (256 * KIB)
#define OUTPUT_TARGET (256 * KIB)

static bool awaits_reply(const struct connection *connection)
{
    return connection->matcher.awaiting.first != NULL;
}

static struct message *next_to_write(const struct connection *connection)
{
    return connection->queue.messages.first;
}

static const struct message *oldest(const struct connection *connection)
{
    return awaits_reply(connection) ? connection->matcher.awaiting.first
                                    : next_to_write(connection);
}

static bool is_stats_survey(const struct message *message)
{
    return message->is_survey && message->verb == VERB_STATS;
}

static void flush_soon(struct connection *connection)
{
    loop_defer(connection->stream.loop, &connection->flush);
}

/* Failing */

static void fail(struct connection *connection, struct connection_failure *failure)
{
    failure->is_silent &= connection->handshake.stage < HANDSHAKE_PROBING;
    if (!failure->is_forgiven)
        connection->watchdog.failures = 0;
    connection->failed(connection, failure);
}

/* `error` is an errno, or 0 if the server closed the connection. */
static void lose(struct connection *connection, int error)
{
    struct stream *stream = &connection->stream;
    struct connection_failure failure = {.kind = COUNTER_CONNECTIONS_LOST};
    if (connection_is_idle(connection)) {
        connection_abandon(connection, NULL);
        connection->failed(connection, NULL);
        return;
    }
    if (handshake_blames_probe(&connection->handshake)) {
        stream_close(stream);
        flush_soon(connection);
        return;
    }
    /* A connection that died while idle says so within a round trip. */
    failure.went_stale = stream->bytes_read > 0 &&
                         stream->bytes_read == connection->read_when_idle &&
                         connection->watchdog.now - oldest(connection)->queued_tick <= 1;
    failure.is_forgiven = failure.went_stale || watchdog_forgives(&connection->watchdog);
    failure.is_silent = !stream_explain(stream, error, &failure.cause) && error != 0 &&
                        error != ECONNRESET && error != EPIPE;
    bool is_binary = error == 0 && handshake_suspects_binary(&connection->handshake);
    failure.is_silent |= is_binary;
    if (is_binary)
        problem_set(&failure.cause, "it seems to speak only the binary protocol, as with -S or -B "
                                    "binary; for a password, -Y works");
    /* A server that is starting or stopping looks the same, so a known one gets no such advice. */
    else if (stream->bytes_read == 0 && stream->bytes_written > 0 && error != ECONNREFUSED &&
             !stream_is_encrypted(stream) && !server_is_known(connection->server))
        problem_prefix(&failure.cause,
                       "no answer on a new connection (if it uses TLS, set tls = on)");
    fail(connection, &failure);
}

/* Reading */

static void finish(struct connection *connection, struct message *message,
                   const struct reply *reply)
{
    struct loop *loop = connection->stream.loop;
    if (connection->latencies != NULL && !message->is_survey)
        histogram_observe(connection->latencies, loop->now - message->queued_at);
    message_finish(&loop->blocks, message, OUTCOME_ANSWERED, reply);
}

static void finish_with_cas(struct connection *connection, struct message *message,
                            const struct reply *reply)
{
    struct blocks *blocks = &connection->stream.loop->blocks;
    size_t size = reply->length + CAS_GROWTH;
    char *bytes = blocks_take(blocks, size);
    struct reply shown = cas_to_client(bytes, reply, connection->server->cas_offset);
    finish(connection, message, &shown);
    blocks_give(blocks, bytes, size);
}

static void on_matched(struct matcher *matcher, struct message *message, const struct reply *reply)
{
    struct connection *connection = CONTAINER_OF(matcher, struct connection, matcher);
    pacer_count_reply(&connection->stream.loop->pacer);
    if (message == connection->timed) {
        connection->timed = NULL;
        pacer_sample(&connection->stream.loop->pacer, &connection->round_trips,
                     clock_nanoseconds() - connection->timed_since);
    }
    /* Requests that wait for the `stats` of a survey are not late by their server's fault. */
    if (connection->carries_batches || is_stats_survey(message))
        watchdog_excuse(&connection->watchdog);
    connection->watchdog.failures = 0;
    connection->awaits_stats &= message->verb != VERB_STATS;
    if (message->shows_cas && reply != NULL)
        finish_with_cas(connection, message, reply);
    else
        finish(connection, message, reply);
}

/* Returns false if the connection failed. */
static bool read_replies(struct connection *connection)
{
    struct matcher *matcher = &connection->matcher;
    struct connection_failure failure;
    enum matcher_status status = matcher_read(matcher, &connection->stream.input, &failure.cause);
    if (matcher->unanswered.first != NULL) {
        send_queue_add_in_front(&connection->queue, &matcher->unanswered);
        connection->timed = NULL;
        connection->awaits_stats &= awaits_reply(connection);
        connection->is_stalled = true;
    }
    if (status == MATCHER_WANTS_VERSION) {
        stream_queue(&connection->stream, SLICE("version\r\n"));
        flush_soon(connection);
    } else if (status != MATCHER_WAITS) {
        failure.kind = COUNTER_BAD_REPLIES;
        failure.went_stale = failure.is_silent = false;
        failure.is_forgiven =
            !matcher_awaits_write(matcher) &&
            (status == MATCHER_GAVE_UP || watchdog_forgives(&connection->watchdog));
        fail(connection, &failure);
        return false;
    }
    return true;
}

/* Returns false if the connection failed. */
static bool continue_handshake(struct connection *connection)
{
    struct connection_failure failure = {.kind = COUNTER_BAD_REPLIES};
    enum handshake_status status = handshake_continue(&connection->handshake, &failure.cause);
    if (status == HANDSHAKE_FAILED) {
        failure.is_forgiven = watchdog_forgives(&connection->watchdog);
        fail(connection, &failure);
        return false;
    }
    if (status == HANDSHAKE_ADVANCED) {
        connection->ready_at = connection->stream.loop->now;
        watchdog_excuse(&connection->watchdog);
        flush_soon(connection);
    }
    return connection->handshake.stage != HANDSHAKE_DONE || read_replies(connection);
}

static void on_readable(evutil_socket_t descriptor, short events, void *context)
{
    struct connection *connection = context;
    uint64_t before = connection->stream.bytes_read;
    enum stream_status status = stream_read(&connection->stream, READ_SIZE);
    zone_traffic_count(connection->server->zone, 0, connection->stream.bytes_read - before);
    if (status == STREAM_ENDED || status == STREAM_FAILED) {
        lose(connection, status == STREAM_FAILED ? errno : 0);
        return;
    }
    loop_tick(connection->stream.loop);
    pacer_count_read(&connection->stream.loop->pacer);
    connection->watchdog.woke_from_long_idle &= status != STREAM_MOVED;
    if (!(connection->handshake.stage == HANDSHAKE_DONE ? read_replies(connection)
                                                        : continue_handshake(connection)))
        return;
    stream_settle_input(&connection->stream);
    if (connection->is_stalled || handshake_is_outdated(&connection->handshake))
        flush_soon(connection);
    if (connection->is_rarely_used && connection_is_idle(connection)) {
        timer_stop(&connection->tick);
        watchdog_sleep(&connection->watchdog, clock_milliseconds());
    }
}

/* Writing */

static bool is_writable(const struct connection *connection)
{
    return !connection->is_held && next_to_write(connection) != NULL &&
           connection->handshake.stage == HANDSHAKE_DONE;
}

/* A write that went into a dead connection could not be sent again, so `version` goes first. */
static bool needs_proof_of_life(const struct connection *connection)
{
    return connection->watchdog.woke_from_long_idle &&
           (next_to_write(connection)->traits & TRAIT_WRITES);
}

static bool has_only_surveys(const struct message *message)
{
    while (message != NULL && message->is_survey)
        message = message->next;
    return message == NULL;
}

/* A server that stalls or closes on `stats` must take no request with it, so the two never mix. */
static bool must_keep_apart(const struct connection *connection)
{
    const struct message *next = next_to_write(connection);
    return is_stats_survey(next) ? !has_only_surveys(connection->matcher.awaiting.first)
                                 : connection->awaits_stats && !next->is_survey;
}

bool connection_blames_survey(const struct connection *connection)
{
    if (connection_is_idle(connection))
        return false;
    return connection->awaits_stats || (has_only_surveys(connection->matcher.awaiting.first) &&
                                        has_only_surveys(next_to_write(connection)));
}

static bool may_write_next(const struct connection *connection)
{
    return is_writable(connection) && !handshake_is_outdated(&connection->handshake) &&
           matcher_may_take(&connection->matcher, next_to_write(connection)) &&
           !needs_proof_of_life(connection) && !must_keep_apart(connection);
}

static bool is_overdue(const struct message *message)
{
    return message->send_by != 0 &&
           (int32_t)((uint32_t)clock_milliseconds() - message->send_by) > 0;
}

static void write_next(struct connection *connection)
{
    static const struct reply unknown = REPLY_OF_LINE(REPLY_ERROR, ERROR_UNKNOWN);
    static const struct reply too_long = REPLY_OF_LINE(REPLY_CLIENT_ERROR, ERROR_LINE_TOO_LONG);
    struct stream *stream = &connection->stream;
    struct message *next = next_to_write(connection);
    feature_set known = connection->handshake.probe.release.features;
    feature_set lacking = next->needs & ~known & ~FEATURE_WIDE_FLAGS;
    if (is_overdue(next)) {
        message_finish(&stream->loop->blocks, send_queue_pop(&connection->queue), OUTCOME_LOST,
                       NULL);
        return;
    }
    /* A server that does not know a command would run its value as more commands. */
    if (lacking != 0) {
        finish(connection, send_queue_pop(&connection->queue),
               lacking == FEATURE_LONG_LINES ? &too_long : &unknown);
        return;
    }
    if (message_is_retrieval(next)) {
        send_queue_write_retrievals(&connection->queue, &stream->output, &stream->loop->blocks,
                                    stream->bytes_written, &connection->matcher.awaiting);
    } else {
        message_write(next, connection->server->cas_offset, known, &stream->output,
                      &stream->loop->blocks);
        connection->awaits_stats |= is_stats_survey(next);
        if (is_stats_survey(next))
            watchdog_excuse(&connection->watchdog);
        next->stream_end = stream->bytes_written + buffer_length(&stream->output);
        message_queue_push(&connection->matcher.awaiting, send_queue_pop(&connection->queue));
    }
    if (connection->timed == NULL) {
        connection->timed = next;
        connection->timed_since = clock_nanoseconds();
    }
}

/* The process was paused just as it wrote, so its commands may have gone by an outdated route. */
static void fail_late_write(struct connection *connection)
{
    struct connection_failure failure = {{"this proxy was paused while it sent a write"},
                                         COUNTER_TIMEOUTS,
                                         .is_forgiven =
                                             !matcher_awaits_write(&connection->matcher)};
    fail(connection, &failure);
}

static uint64_t ask_owner(struct connection *connection)
{
    return connection->will_write != NULL ? connection->will_write(connection) : UINT64_MAX;
}

static void write_output(struct connection *connection, uint64_t deadline)
{
    struct stream *stream = &connection->stream;
    do {
        while (may_write_next(connection) && buffer_length(&stream->output) < OUTPUT_TARGET)
            write_next(connection);
        connection->is_stalled = next_to_write(connection) != NULL && !may_write_next(connection);
        if (is_writable(connection) && needs_proof_of_life(connection) &&
            matcher_expect_version(&connection->matcher))
            stream_queue(stream, SLICE("version\r\n"));
        uint64_t before = stream->bytes_written;
        enum stream_status status = stream_flush(stream);
        zone_traffic_count(connection->server->zone, stream->bytes_written - before, 0);
        if (status == STREAM_FAILED) {
            lose(connection, errno);
            return;
        }
    } while (!stream->congested && may_write_next(connection));
    if (deadline != UINT64_MAX && clock_milliseconds() > deadline && awaits_reply(connection))
        fail_late_write(connection);
    else if (handshake_is_outdated(&connection->handshake) && !awaits_reply(connection))
        flush_soon(connection);
}

static void on_writable(evutil_socket_t descriptor, short events, void *connection)
{
    write_output(connection, ask_owner(connection));
}

/* Returns false, with errno set, if that fails at once. */
static bool connect_anew(struct connection *connection)
{
    matcher_reset(&connection->matcher);
    connection->read_when_idle = 0;
    connection->watchdog.woke_from_long_idle = false;
    return handshake_begin(&connection->handshake, on_readable, on_writable, connection);
}

static void flush(struct task *task)
{
    struct connection *connection = CONTAINER_OF(task, struct connection, flush);
    uint64_t deadline = ask_owner(connection);
    if ((connection->is_held || next_to_write(connection) == NULL) &&
        connection->matcher.state == MATCHER_IN_SYNC)
        return;
    if (connection->watchdog.idle_since != 0) {
        watchdog_wake(&connection->watchdog, clock_milliseconds());
        timer_start(&connection->tick, connection->watchdog.tick_length);
    }
    if (handshake_is_outdated(&connection->handshake) && !awaits_reply(connection))
        stream_close(&connection->stream);
    if (!stream_is_open(&connection->stream) && !connect_anew(connection))
        lose(connection, errno);
    else if (!connection->stream.congested)
        write_output(connection, deadline);
}

static void on_tick(struct timer *timer)
{
    struct connection *connection = CONTAINER_OF(timer, struct connection, tick);
    struct stream *stream = &connection->stream;
    if (!awaits_reply(connection) && (connection->is_held || next_to_write(connection) == NULL)) {
        watchdog_sleep(&connection->watchdog, clock_milliseconds());
        return;
    }
    /* A connection that is still being made may lead to an address that the server has left. */
    if (handshake_is_outdated(&connection->handshake) && !awaits_reply(connection))
        flush_soon(connection);
    /* Only bytes up to the oldest request count: a frozen server's kernel goes on taking more. */
    uint64_t taken = stream_bytes_delivered(stream), needed = oldest(connection)->stream_end;
    enum verdict verdict = watchdog_tick(&connection->watchdog, oldest(connection)->queued_tick,
                                         stream->bytes_read + MIN(taken, needed),
                                         matcher_awaits_write(&connection->matcher));
    if (verdict == VERDICT_WAIT) {
        if (handshake_insist(&connection->handshake))
            flush_soon(connection);
        timer_start(timer, connection->watchdog.tick_length);
        return;
    }
    struct connection_failure failure = {.kind = COUNTER_TIMEOUTS,
                                         .went_stale = verdict == VERDICT_STALE,
                                         .is_forgiven = verdict != VERDICT_TIMEOUT,
                                         .is_silent = true};
    problem_set(&failure.cause, "timed out%s",
                stream_is_ready(stream) ? "" : " in the TLS handshake");
    fail(connection, &failure);
}

/* Interface */

void connection_init(struct connection *connection, struct loop *loop, struct server *server,
                     connection_callback *failed)
{
    *connection = (struct connection){.server = server, .failed = failed, .flush.run = flush};
    connection->handshake = (struct handshake){server, &connection->stream};
    connection->matcher.matched = on_matched;
    matcher_reset(&connection->matcher);
    stream_init(&connection->stream, loop);
    timer_init(&connection->tick, loop, on_tick);
    send_queue_init(&connection->queue);
    watchdog_sleep(&connection->watchdog, clock_milliseconds());
}

void connection_configure(struct connection *connection, uint64_t timeout, uint64_t failure_limit,
                          size_t value_limit)
{
    watchdog_configure(&connection->watchdog, timeout, failure_limit);
    connection->matcher.value_limit = value_limit;
}

void connection_send(struct connection *connection, struct message *message)
{
    if (connection_is_idle(connection))
        connection->read_when_idle = connection->stream.bytes_read;
    message->server = connection->server;
    message->queued_tick = connection->watchdog.now;
    message->queued_at = connection->stream.loop->now;
    send_queue_add(&connection->queue, message);
    loop_gather(connection->stream.loop, &connection->flush);
}

void connection_hold(struct connection *connection, bool is_held)
{
    if (connection->is_held && !is_held) {
        loop_tick(connection->stream.loop);
        connection->ready_at = connection->stream.loop->now;
    }
    connection->is_held = is_held;
    if (!is_held && next_to_write(connection) != NULL)
        flush_soon(connection);
}

struct message *connection_abandon(struct connection *connection, int *descriptor)
{
    struct stream *stream = &connection->stream;
    *connection->matcher.awaiting.end = next_to_write(connection);
    struct message *messages = connection->matcher.awaiting.first;
    for (struct message *message = messages; message != NULL; message = message->next) {
        /* A command runs as soon as its own line is there, even if the `mn` after it is not. */
        uint64_t end = message->stream_end - (message->needs_noop ? sizeof "mn\r\n" - 1 : 0);
        message->was_sent = end <= stream_bytes_released(stream) || message->resends > 0;
    }
    send_queue_init(&connection->queue);
    matcher_reset(&connection->matcher);
    handshake_reset(&connection->handshake);
    connection->timed = NULL;
    connection->awaits_stats = false;
    task_cancel(&connection->flush);
    timer_stop(&connection->tick);
    watchdog_sleep(&connection->watchdog, clock_milliseconds());

    int socket = stream_detach(stream);
    if (descriptor != NULL)
        *descriptor = socket;
    else if (socket >= 0)
        socket_abort(socket);
    return messages;
}

void connection_close(struct connection *connection, enum outcome outcome)
{
    message_fail_all(&connection->stream.loop->blocks, connection_abandon(connection, NULL),
                     outcome);
}
