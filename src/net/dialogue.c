#include "net/dialogue.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/memory.h"
#include "net/socket.h"

#define TICK_MS 20
#define READ_SIZE (64 * KIB)
#define LONGEST_TEXT KIB

static void note_status(struct dialogue *dialogue, enum stream_status status)
{
    if (dialogue->has_failed || (status != STREAM_ENDED && status != STREAM_FAILED))
        return;
    dialogue->has_failed = true;
    stream_explain(&dialogue->stream, status == STREAM_FAILED ? errno : 0, &dialogue->problem);
}

static void on_readable(evutil_socket_t descriptor, short events, void *context)
{
    struct dialogue *dialogue = context;
    note_status(dialogue, stream_read(&dialogue->stream, READ_SIZE));
}

static void on_writable(evutil_socket_t descriptor, short events, void *context)
{
    struct dialogue *dialogue = context;
    note_status(dialogue, stream_flush(&dialogue->stream));
}

/* It only ends the loop's wait. */
static void on_tick(struct timer *timer)
{
    timer_start(timer, TICK_MS);
}

bool dialogue_open(struct dialogue *dialogue, const struct endpoint *endpoint,
                   struct tls_choice tls, uint64_t timeout, const _Atomic bool *cancelled)
{
    *dialogue = (struct dialogue){.timeout = timeout, .cancelled = cancelled};
    if (!loop_init(&dialogue->loop, &dialogue->buffer_bytes))
        return problem_set(&dialogue->problem, "%m");
    stream_init(&dialogue->stream, &dialogue->loop);
    timer_init(&dialogue->tick, &dialogue->loop, on_tick);
    timer_start(&dialogue->tick, TICK_MS);
    int descriptor = socket_connect(endpoint);
    if (descriptor < 0)
        return problem_set(&dialogue->problem, "%m");
    stream_open(&dialogue->stream, descriptor, tls, on_readable, on_writable, dialogue);
    return true;
}

void dialogue_close(struct dialogue *dialogue)
{
    if (dialogue->loop.base == NULL)
        return;
    stream_close(&dialogue->stream);
    timer_stop(&dialogue->tick);
    loop_destroy(&dialogue->loop);
    dialogue->loop.base = NULL;
}

bool dialogue_say(struct dialogue *dialogue, const char *format, ...)
{
    char text[LONGEST_TEXT];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    stream_queue(&dialogue->stream, slice_of(text));
    note_status(dialogue, stream_flush(&dialogue->stream));
    return !dialogue->has_failed;
}

static bool read_more(struct dialogue *dialogue)
{
    uint64_t deadline = clock_milliseconds() + dialogue->timeout;
    if (buffer_length(&dialogue->stream.input) > READ_SIZE)
        return problem_set(&dialogue->problem, "it sent an endless line");
    for (uint64_t before = dialogue->stream.bytes_read; dialogue->stream.bytes_read == before;) {
        if (dialogue->has_failed)
            return false;
        event_base_loop(dialogue->loop.base, EVLOOP_ONCE);
        bool is_cancelled =
            (dialogue->cancelled != NULL && *dialogue->cancelled) ||
            (dialogue->keeps_waiting != NULL && !dialogue->keeps_waiting(dialogue->context));
        if (dialogue->stream.bytes_read == before &&
            (is_cancelled || clock_milliseconds() >= deadline))
            return problem_set(&dialogue->problem, "timed out");
    }
    return true;
}

bool dialogue_hear(struct dialogue *dialogue, struct slice *line)
{
    struct buffer *input = &dialogue->stream.input;
    const char *newline;
    while ((newline = memchr(buffer_contents(input).data, '\n', buffer_length(input))) == NULL) {
        if (!read_more(dialogue))
            return false;
    }
    *line = slice_between(buffer_contents(input).data, newline);
    buffer_consume(input, line->length + 1);
    line->length -= line->length > 0 && newline[-1] == '\r';
    return true;
}
