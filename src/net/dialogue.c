#include "net/dialogue.h"

#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "net/socket.h"

#define SLICE_MS 20

bool dialogue_open(struct dialogue *dialogue, const struct endpoint *endpoint, uint64_t timeout,
                   const _Atomic bool *cancelled)
{
    dialogue->descriptor = socket_connect(endpoint);
    dialogue->timeout = timeout;
    dialogue->cancelled = cancelled;
    dialogue->start = dialogue->end = 0;
    return dialogue->descriptor >= 0 || problem_set(&dialogue->problem, "%m");
}

void dialogue_close(struct dialogue *dialogue)
{
    if (dialogue->descriptor >= 0)
        close(dialogue->descriptor);
    dialogue->descriptor = -1;
}

static bool await(struct dialogue *dialogue, short events)
{
    uint64_t deadline = clock_milliseconds() + dialogue->timeout;
    while (poll(&(struct pollfd){dialogue->descriptor, events}, 1, SLICE_MS) <= 0) {
        if ((dialogue->cancelled != NULL && *dialogue->cancelled) ||
            clock_milliseconds() >= deadline)
            return problem_set(&dialogue->problem, "timed out");
    }
    return true;
}

bool dialogue_say(struct dialogue *dialogue, const char *format, ...)
{
    char text[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    return await(dialogue, POLLOUT) &&
           (send(dialogue->descriptor, text, strlen(text), MSG_NOSIGNAL) == (ssize_t)strlen(text) ||
            problem_set(&dialogue->problem, "%m"));
}

static bool read_more(struct dialogue *dialogue)
{
    dialogue->end -= dialogue->start;
    memmove(dialogue->buffer, dialogue->buffer + dialogue->start, dialogue->end);
    dialogue->start = 0;
    if (dialogue->end == DIALOGUE_BUFFER)
        return problem_set(&dialogue->problem, "it sent an endless line");
    if (!await(dialogue, POLLIN))
        return false;
    ssize_t count = recv(dialogue->descriptor, dialogue->buffer + dialogue->end,
                         DIALOGUE_BUFFER - dialogue->end, 0);
    if (count <= 0)
        return problem_set(&dialogue->problem, count < 0 ? "%m" : "it closed the connection");
    dialogue->end += (size_t)count;
    return true;
}

bool dialogue_hear(struct dialogue *dialogue, struct slice *line)
{
    const char *newline;
    while ((newline = memchr(dialogue->buffer + dialogue->start, '\n',
                             dialogue->end - dialogue->start)) == NULL) {
        if (!read_more(dialogue))
            return false;
    }
    *line = slice_between(dialogue->buffer + dialogue->start, newline);
    dialogue->start += line->length + 1;
    line->length -= line->length > 0 && newline[-1] == '\r';
    return true;
}
