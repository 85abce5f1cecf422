#include "net/stream.h"

#include <errno.h>
#include <linux/sockios.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/memory.h"

/* With this much free space, a buffer that holds part of a long message is used as it is. */
#define USEFUL_ROOM (32 * KIB)

void stream_init(struct stream *stream, struct loop *loop)
{
    *stream = (struct stream){.loop = loop, .descriptor = -1};
}

void stream_open(struct stream *stream, int descriptor, event_callback_fn on_readable,
                 event_callback_fn on_writable, void *context)
{
    struct event_base *base = stream->loop->base;
    stream->descriptor = descriptor;
    event_assign(&stream->readable, base, descriptor, EV_READ | EV_PERSIST, on_readable, context);
    event_assign(&stream->writable, base, descriptor, EV_WRITE | EV_PERSIST, on_writable, context);
    stream_set_reading(stream, true);
}

static void watch(struct event *event, bool *watching, bool wanted)
{
    if (*watching == wanted)
        return;
    *watching = wanted;
    if (wanted)
        event_add(event, NULL);
    else
        event_del(event);
}

void stream_set_reading(struct stream *stream, bool reading)
{
    watch(&stream->readable, &stream->reading, reading);
}

int stream_detach(struct stream *stream)
{
    int descriptor = stream->descriptor;
    stream_set_reading(stream, false);
    watch(&stream->writable, &stream->congested, false);
    buffer_clear(&stream->input, &stream->loop->blocks);
    buffer_clear(&stream->output, &stream->loop->blocks);
    stream_init(stream, stream->loop);
    return descriptor;
}

void stream_close(struct stream *stream)
{
    int descriptor = stream_detach(stream);
    if (descriptor >= 0)
        close(descriptor);
}

static enum stream_status status_of_errno(void)
{
    return errno == EAGAIN || errno == EINTR ? STREAM_BLOCKED : STREAM_FAILED;
}

enum stream_status stream_read(struct stream *stream, size_t most)
{
    struct buffer *input = &stream->input;
    if (input->capacity - input->end < USEFUL_ROOM)
        buffer_reserve(input, &stream->loop->blocks, most);
    size_t room = input->capacity - input->end;
    ssize_t count =
        recv(stream->descriptor, input->block + input->end, room < most ? room : most, 0);
    if (count <= 0)
        return count == 0 ? STREAM_ENDED : status_of_errno();
    input->end += (size_t)count;
    stream->bytes_read += (size_t)count;
    return STREAM_MOVED;
}

uint64_t stream_bytes_delivered(const struct stream *stream)
{
    int unacknowledged = 0;
    if (stream_is_open(stream))
        ioctl(stream->descriptor, SIOCOUTQ, &unacknowledged);
    uint64_t pending = (uint64_t)unacknowledged;
    return pending < stream->bytes_written ? stream->bytes_written - pending : 0;
}

static void settle_output(struct stream *stream)
{
    watch(&stream->writable, &stream->congested, buffer_length(&stream->output) > 0);
    buffer_shrink(&stream->output, &stream->loop->blocks);
}

enum stream_status stream_flush(struct stream *stream)
{
    struct slice pending = buffer_contents(&stream->output);
    ssize_t count = 0;
    if (pending.length > 0)
        count = send(stream->descriptor, pending.data, pending.length, MSG_NOSIGNAL);
    if (count < 0 && status_of_errno() == STREAM_FAILED)
        return STREAM_FAILED;
    if (count > 0) {
        buffer_consume(&stream->output, (size_t)count);
        stream->bytes_written += (size_t)count;
    }
    settle_output(stream);
    return count > 0 ? STREAM_MOVED : STREAM_BLOCKED;
}

/* How much of a part of `length` bytes the next `*sent` bytes cover. */
static size_t covered(size_t *sent, size_t length)
{
    size_t part = *sent < length ? *sent : length;
    *sent -= part;
    return part;
}

void stream_send(struct stream *stream, struct slice body, struct slice tail)
{
    struct slice pending = buffer_contents(&stream->output);
    struct iovec parts[] = {
        {(void *)pending.data, pending.length},
        {(void *)body.data, body.length},
        {(void *)tail.data, tail.length},
    };
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = COUNT_OF(parts)};
    ssize_t count = stream->congested ? 0 : sendmsg(stream->descriptor, &message, MSG_NOSIGNAL);
    size_t sent = count > 0 ? (size_t)count : 0;
    stream->bytes_written += sent;
    buffer_consume(&stream->output, covered(&sent, pending.length));
    body = slice_after(body, covered(&sent, body.length));
    if (body.length > 0)
        buffer_reserve(&stream->output, &stream->loop->blocks, body.length + tail.length);
    stream_queue(stream, body);
    stream_queue(stream, slice_after(tail, sent));
    settle_output(stream);
}
