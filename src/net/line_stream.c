#include "net/line_stream.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/memory.h"
#include "net/socket.h"

#define TICK_MS 20
#define READ_SIZE (64 * KIB)
#define LONGEST_TEXT KIB

static void note_status(struct line_stream *lines, enum stream_status status)
{
    if (lines->has_failed || (status != STREAM_ENDED && status != STREAM_FAILED))
        return;
    lines->has_failed = true;
    stream_explain(&lines->stream, status == STREAM_FAILED ? errno : 0, &lines->problem);
}

static void on_readable(evutil_socket_t descriptor, short events, void *context)
{
    struct line_stream *lines = context;
    note_status(lines, stream_read(&lines->stream, READ_SIZE));
}

static void on_writable(evutil_socket_t descriptor, short events, void *context)
{
    struct line_stream *lines = context;
    note_status(lines, stream_flush(&lines->stream));
}

bool line_stream_open(struct line_stream *lines, const struct endpoint *endpoint,
                      struct tls_choice tls, uint64_t timeout)
{
    *lines = (struct line_stream){.timeout = timeout};
    if (!loop_init(&lines->loop, &lines->buffer_bytes))
        return problem_set(&lines->problem, "%m");
    stream_init(&lines->stream, &lines->loop);
    int descriptor = socket_connect(endpoint);
    if (descriptor < 0)
        return problem_set(&lines->problem, "%m");
    stream_open(&lines->stream, descriptor, tls, on_readable, on_writable, lines);
    return true;
}

void line_stream_close(struct line_stream *lines)
{
    if (lines->loop.base == NULL)
        return;
    stream_close(&lines->stream);
    loop_destroy(&lines->loop);
    lines->loop.base = NULL;
}

bool line_stream_printf(struct line_stream *lines, const char *format, ...)
{
    char text[LONGEST_TEXT];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    stream_queue(&lines->stream, slice_of(text));
    note_status(lines, stream_flush(&lines->stream));
    return !lines->has_failed;
}

bool line_stream_read_more(struct line_stream *lines)
{
    uint64_t deadline = clock_milliseconds() + lines->timeout;
    for (uint64_t before = lines->stream.bytes_read; lines->stream.bytes_read == before;) {
        if (lines->has_failed)
            return false;
        loop_run_once(&lines->loop, TICK_MS);
        bool is_cancelled = lines->keeps_waiting != NULL && !lines->keeps_waiting(lines->context);
        if (lines->stream.bytes_read == before &&
            (is_cancelled || clock_milliseconds() >= deadline))
            return problem_set(&lines->problem, "timed out");
    }
    return true;
}

bool line_stream_read(struct line_stream *lines, struct slice *line)
{
    struct buffer *input = &lines->stream.input;
    const char *newline;
    while ((newline = memchr(buffer_contents(input).data, '\n', buffer_length(input))) == NULL) {
        if (buffer_length(input) > READ_SIZE)
            return problem_set(&lines->problem, "it sent an endless line");
        if (!line_stream_read_more(lines))
            return false;
    }
    *line = slice_between(buffer_contents(input).data, newline);
    buffer_consume(input, line->length + 1);
    line->length -= line->length > 0 && newline[-1] == '\r';
    return true;
}
