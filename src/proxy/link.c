#include "proxy/link.h"

#include <errno.h>

#include "base/clock.h"
#include "base/memory.h"
#include "net/socket.h"
#include "protocol/cas.h"
#include "protocol/errors.h"

#define READ_SIZE (256 * KIB)
#define OUTPUT_TARGET (256 * KIB)
#define MOST_READS_OVERTAKEN 128

/* The connection has an outdated address or credentials, so it only finishes what it has. */
static bool has_moved(const struct link *link)
{
    return link->handshake.moves != link->server->moves;
}

static bool awaits_reply(const struct link *link)
{
    return link->matcher.awaiting.first != NULL;
}

/* Failing */

static const struct message *oldest(const struct link *link)
{
    return awaits_reply(link) ? link->matcher.awaiting.first : link->queued.first;
}

static bool silent_since_idle(const struct link *link)
{
    return link->stream.bytes_read > 0 && link->stream.bytes_read == link->read_when_idle;
}

/* A write could still arrive through an open connection, after those sent on a new one. */
static bool awaits_a_write(const struct link *link)
{
    const struct message *message = link->matcher.awaiting.first;
    while (message != NULL && !(message->traits & TRAIT_WRITES))
        message = message->next;
    return message != NULL;
}

/* Counts a failure, and says whether the server is allowed another. */
static bool is_below_limit(struct link *link)
{
    return ++link->failures < link->failure_limit;
}

static void fail(struct link *link, struct link_failure *failure)
{
    failure->is_silent &= !handshake_is_greeted(&link->handshake);
    if (!failure->is_forgiven)
        link->failures = 0;
    link->handlers->failure(link, failure);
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
    if (handshake_blames_probe(&link->handshake)) {
        stream_close(&link->stream);
        loop_defer(link->stream.loop, &link->flush);
        return;
    }
    /* A connection that died while idle says so within a round trip. */
    struct link_failure failure = {
        .kind = COUNTER_CONNECTIONS_LOST,
        .went_stale =
            silent_since_idle(link) && link->watchdog.now - oldest(link)->queued_tick <= 1,
    };
    failure.is_forgiven = failure.went_stale || is_below_limit(link);
    failure.is_silent = !stream_explain(&link->stream, error, &failure.cause) && error != 0 &&
                        error != ECONNRESET && error != EPIPE;
    /* A server that is starting or stopping does the same, so one that has answered gets none. */
    if (link->stream.bytes_read == 0 && link->stream.bytes_written > 0 && error != ECONNREFUSED &&
        !stream_is_encrypted(&link->stream) && !server_is_known(link->server))
        problem_prefix(&failure.cause,
                       "no answer on a new connection (if it uses TLS, set tls = on)");
    fail(link, &failure);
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

static void on_answer(struct matcher *matcher, struct message *message, const struct reply *reply)
{
    struct link *link = CONTAINER_OF(matcher, struct link, matcher);
    if (message == link->timed) {
        link->timed = NULL;
        pacer_sample(&link->stream.loop->pacer, &link->round_trips,
                     clock_nanoseconds() - link->timed_since);
    }
    link->failures = 0;
    if (message->shows_cas && reply != NULL)
        answer_with_cas(link, message, reply);
    else
        link->handlers->reply(link, message, reply);
}

static void on_statistic(struct matcher *matcher, struct message *message,
                         const struct reply *reply)
{
    struct link *link = CONTAINER_OF(matcher, struct link, matcher);
    link->handlers->statistic(link, reply);
}

/* They go in front, as they are older than all that is queued. */
static void queue_unanswered(struct link *link)
{
    struct message_queue *unanswered = &link->matcher.unanswered;
    for (struct message *message = unanswered->first; message != NULL; message = message->next) {
        message->stream_end = UINT64_MAX;
        link->timed = message == link->timed ? NULL : link->timed;
    }
    *unanswered->end = link->queued.first;
    link->queued.end = link->queued.first != NULL ? link->queued.end : unanswered->end;
    link->queued.first = unanswered->first;
    link->reads = NULL;
    link->is_stalled = true;
    queue_init(unanswered);
}

/* These return false if the link failed. */

static bool read_replies(struct link *link)
{
    struct link_failure failure;
    enum matcher_status status = matcher_read(&link->matcher, &link->stream.input, &failure.cause);
    if (link->matcher.unanswered.first != NULL)
        queue_unanswered(link);
    if (status == MATCHER_WANTS_VERSION) {
        stream_queue(&link->stream, SLICE("version\r\n"));
        loop_defer(link->stream.loop, &link->flush);
    } else if (status != MATCHER_WAITS) {
        failure.kind = COUNTER_BAD_REPLIES;
        failure.went_stale = failure.is_silent = false;
        failure.is_forgiven =
            !awaits_a_write(link) && (status == MATCHER_GAVE_UP || is_below_limit(link));
        fail(link, &failure);
        return false;
    }
    return true;
}

static bool continue_handshake(struct link *link)
{
    struct link_failure failure = {.kind = COUNTER_BAD_REPLIES};
    enum handshake_status status =
        handshake_continue(&link->handshake, link->server, &link->stream, &failure.cause);
    if (status == HANDSHAKE_FAILED) {
        failure.is_forgiven = is_below_limit(link);
        fail(link, &failure);
        return false;
    }
    if (status == HANDSHAKE_ADVANCED) {
        watchdog_excuse(&link->watchdog);
        loop_defer(link->stream.loop, &link->flush);
    }
    return link->handshake.stage != HANDSHAKE_DONE || read_replies(link);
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
    link->watchdog.woke_from_long_idle &= status != STREAM_MOVED;
    if (!(link->handshake.stage == HANDSHAKE_DONE ? read_replies(link) : continue_handshake(link)))
        return;
    stream_settle_input(&link->stream);
    if (link->is_stalled || has_moved(link))
        loop_defer(link->stream.loop, &link->flush);
}

/* Writing */

static void mark_written(struct link *link, struct message *message)
{
    message->stream_end = link->stream.bytes_written + buffer_length(&link->stream.output);
    queue_push(&link->matcher.awaiting, message);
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
    const struct message *first = link->queued.first;
    /* memcached limits the length of every line but those of get and gets. */
    size_t limit = first->traits & TRAIT_WRITES ? SHORT_LINE_LIMIT : COMMAND_LINE_LIMIT;
    const char *full = line + limit - KEY_MAX_LENGTH - 3;
    for (char *out = message_put_retrieval(line, first);;) {
        struct message *message = queue_pop(&link->queued);
        const struct message *next = link->queued.first;
        message->ends_line = next == NULL || out > full || !message_shares_line(first, next);
        message->shares_line = message != first || !message->ends_line;
        buffer_commit(output, message->ends_line ? slice_put(out, SLICE("\r\n")) : out);
        mark_written(link, message);
        if (message->ends_line)
            return;
        out = token_put(out, next->key);
    }
}

/* A write that went into a dead connection could not be sent again, so `version` goes first. */
static bool needs_proof_of_life(const struct link *link)
{
    return link->watchdog.woke_from_long_idle && (link->queued.first->traits & TRAIT_WRITES);
}

/* A get that fails once more takes the replies in front of it along, so there should be none. */
static bool must_go_alone(const struct link *link)
{
    const struct message *next = link->queued.first, *first = link->matcher.awaiting.first;
    return next->resends > 0 && first != NULL && (next->resends > 1 || first->resends == 0);
}

static bool may_write_next(const struct link *link)
{
    return !link->held && link->queued.first != NULL && link->handshake.stage == HANDSHAKE_DONE &&
           link->matcher.state == MATCHER_IN_STEP && !has_moved(link) &&
           !needs_proof_of_life(link) && !must_go_alone(link);
}

static void ask_for_proof_of_life(struct link *link)
{
    if (!link->held && link->handshake.stage == HANDSHAKE_DONE && needs_proof_of_life(link) &&
        !awaits_reply(link) && link->matcher.closing == 0) {
        stream_queue(&link->stream, SLICE("version\r\n"));
        link->matcher.closing = REPLY_BIT(REPLY_VERSION);
    }
}

/* A server that does not know a command would run its value as more commands. */
static void refuse_next(struct link *link, feature_set lacking)
{
    static const struct reply unknown = REPLY_OF_LINE(REPLY_ERROR, ERROR_UNKNOWN);
    static const struct reply too_long = REPLY_OF_LINE(REPLY_CLIENT_ERROR, ERROR_LINE_TOO_LONG);
    link->handlers->reply(link, queue_pop(&link->queued),
                          lacking == FEATURE_LONG_LINES ? &too_long : &unknown);
    link->reads = NULL;
}

static void fill_output(struct link *link)
{
    struct stream *stream = &link->stream;
    feature_set known = link->handshake.probe.release.features;
    link->reads = NULL;
    while (may_write_next(link) && buffer_length(&stream->output) < OUTPUT_TARGET) {
        struct message *next = link->queued.first;
        feature_set lacking = next->needs & ~known & ~FEATURE_WIDE_FLAGS;
        if (lacking != 0) {
            refuse_next(link, lacking);
        } else if (message_is_retrieval(next)) {
            write_retrievals(link);
        } else {
            message_write(next, link->server->cas_offset, known, &stream->output,
                          &stream->loop->blocks);
            mark_written(link, queue_pop(&link->queued));
        }
    }
    link->is_stalled = link->queued.first != NULL && !may_write_next(link);
    if (link->is_stalled)
        ask_for_proof_of_life(link);
}

static void write_output(struct link *link)
{
    do {
        fill_output(link);
        if (stream_flush(&link->stream) == STREAM_FAILED) {
            lose_connection(link, errno);
            return;
        }
    } while (!link->stream.congested && may_write_next(link));
    if (has_moved(link) && !awaits_reply(link))
        loop_defer(link->stream.loop, &link->flush);
}

static void on_writable(evutil_socket_t descriptor, short events, void *link)
{
    write_output(link);
}

/* Returns false, with errno set, if that fails at once. */
static bool connect_anew(struct link *link)
{
    matcher_reset(&link->matcher);
    link->read_when_idle = 0;
    link->watchdog.woke_from_long_idle = false;
    return handshake_begin(&link->handshake, link->server, &link->stream, on_readable, on_writable,
                           link);
}

static void flush(struct task *task)
{
    struct link *link = CONTAINER_OF(task, struct link, flush);
    if ((link->held || link->queued.first == NULL) && link->matcher.state == MATCHER_IN_STEP)
        return;
    if (link->watchdog.idle_since != 0) {
        watchdog_wake(&link->watchdog, clock_milliseconds());
        timer_start(&link->tick, link->watchdog.tick_length);
    }
    if (has_moved(link) && !awaits_reply(link))
        stream_close(&link->stream);
    if (!stream_is_open(&link->stream) && !connect_anew(link))
        lose_connection(link, errno);
    else if (!link->stream.congested)
        write_output(link);
}

/* Timing */

/* Only up to the oldest request: a frozen server's kernel goes on taking those after it. */
static uint64_t progress(const struct link *link)
{
    uint64_t taken = stream_bytes_delivered(&link->stream);
    uint64_t needed = oldest(link)->stream_end;
    return link->stream.bytes_read + (taken < needed ? taken : needed);
}

/* Returns false if the link failed. */
static bool judge(struct link *link, enum verdict verdict)
{
    struct link_failure failure = {
        .kind = COUNTER_TIMEOUTS,
        .is_silent = true,
        .went_stale = verdict == VERDICT_SUSPECT_CONNECTION && !awaits_a_write(link),
    };
    if (verdict != VERDICT_TIMEOUT && !failure.went_stale)
        return true;
    failure.is_forgiven = failure.went_stale || is_below_limit(link);
    if (failure.is_forgiven && awaits_a_write(link)) {
        watchdog_excuse(&link->watchdog);
        return true;
    }
    problem_set(&failure.cause, "timed out%s",
                stream_is_ready(&link->stream) ? "" : " in the TLS handshake");
    fail(link, &failure);
    return false;
}

static void on_tick(struct timer *timer)
{
    struct link *link = CONTAINER_OF(timer, struct link, tick);
    if (link_is_idle(link) || (link->held && !awaits_reply(link)))
        watchdog_sleep(&link->watchdog, clock_milliseconds());
    else if (judge(link, watchdog_tick(&link->watchdog, oldest(link)->queued_tick, progress(link))))
        timer_start(timer, link->watchdog.tick_length);
}

/* Interface */

void link_init(struct link *link, struct loop *loop, struct server *server,
               const struct link_handlers *handlers)
{
    *link = (struct link){.server = server, .handlers = handlers, .flush.run = flush};
    link->matcher = (struct matcher){.answer = on_answer, .statistic = on_statistic};
    matcher_reset(&link->matcher);
    stream_init(&link->stream, loop);
    timer_init(&link->tick, loop, on_tick);
    queue_init(&link->queued);
    watchdog_sleep(&link->watchdog, clock_milliseconds());
}

void link_configure(struct link *link, uint64_t timeout, uint64_t failure_limit, size_t value_limit)
{
    watchdog_configure(&link->watchdog, timeout);
    link->failure_limit = (uint32_t)failure_limit;
    link->matcher.value_limit = value_limit;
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
    *link->matcher.awaiting.end = link->queued.first;
    struct message *messages = link->matcher.awaiting.first;
    for (struct message *message = messages; message != NULL; message = message->next) {
        /* A command runs as soon as its own line is there, even if the `mn` after it is not. */
        uint64_t end = message->stream_end - (message->needs_noop ? sizeof "mn\r\n" - 1 : 0);
        message->was_sent = end <= stream_bytes_released(&link->stream) || message->resends > 0;
    }
    queue_init(&link->queued);
    matcher_reset(&link->matcher);
    link->reads = NULL;
    link->timed = NULL;
    link->handshake = (struct handshake){0};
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
