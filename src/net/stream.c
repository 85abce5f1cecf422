#include "net/stream.h"

#include <errno.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/memory.h"
#include "net/socket.h"

/* With this much free space, a buffer that holds part of a long message is used as it is. */
#define USEFUL_ROOM (32 * KIB)
#define ENCRYPTED_AT_ONCE (128 * KIB)

void stream_init(struct stream *stream, struct loop *loop)
{
    *stream = (struct stream){.loop = loop, .descriptor = -1};
}

void stream_open(struct stream *stream, int descriptor, struct tls_choice tls,
                 event_callback_fn on_readable, event_callback_fn on_writable, void *context)
{
    struct event_base *base = stream->loop->base;
    stream->descriptor = descriptor;
    stream->tls = tls.context != NULL ? tls_create(tls, &stream->loop->blocks) : NULL;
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

static bool tls_is_over(const struct stream *stream)
{
    return stream->tls != NULL && stream->tls->state >= TLS_ENDED;
}

void stream_set_reading(struct stream *stream, bool reading)
{
    watch(&stream->readable, &stream->reading, reading);
    /* TLS has already read the end from the socket, so no socket event will report it. */
    if (reading && tls_is_over(stream))
        event_active(&stream->readable, EV_READ, 0);
}

bool stream_explain(const struct stream *stream, int error, struct problem *problem)
{
    bool is_tls = stream->tls != NULL && stream->tls->state == TLS_FAILED;
    errno = error;
    if (is_tls)
        problem_set(problem, "TLS: %s%s", stream->tls->is_refused ? "it refused us: " : "",
                    stream->tls->failure);
    else
        problem_set(problem, error != 0 ? "%m%s" : "it closed the connection%s",
                    stream_is_ready(stream) || error == ECONNREFUSED ? ""
                                                                     : " in the TLS handshake");
    return is_tls;
}

static ssize_t send_buffer(struct stream *stream, struct buffer *buffer)
{
    struct slice pending = buffer_contents(buffer);
    ssize_t count = pending.length > 0
                        ? send(stream->descriptor, pending.data, pending.length, MSG_NOSIGNAL)
                        : 0;
    buffer_consume(buffer, count > 0 ? (size_t)count : 0);
    return count;
}

int stream_detach(struct stream *stream)
{
    int descriptor = stream->descriptor;
    stream_set_reading(stream, false);
    watch(&stream->writable, &stream->writing, false);
    /* Send the alert that tells the peer why TLS failed. */
    if (stream->tls != NULL && stream->tls->state == TLS_FAILED)
        send_buffer(stream, &stream->tls->wire);
    if (stream->tls != NULL)
        tls_free(stream->tls);
    buffer_clear(&stream->input, &stream->loop->blocks);
    buffer_clear(&stream->output, &stream->loop->blocks);
    stream_init(stream, stream->loop);
    return descriptor;
}

void stream_close(struct stream *stream)
{
    if (stream->tls != NULL && buffer_length(&stream->output) == 0) {
        tls_shutdown(stream->tls);
        send_buffer(stream, &stream->tls->wire);
    }
    int descriptor = stream_detach(stream);
    if (descriptor >= 0)
        close(descriptor);
}

static enum stream_status status_of_errno(void)
{
    return errno == EAGAIN || errno == EINTR ? STREAM_BLOCKED : STREAM_FAILED;
}

static enum stream_status receive(struct stream *stream, struct buffer *buffer, size_t most)
{
    if (buffer->capacity - buffer->end < USEFUL_ROOM)
        buffer_reserve(buffer, &stream->loop->blocks, most);
    size_t room = buffer->capacity - buffer->end;
    ssize_t count = recv(stream->descriptor, buffer->block + buffer->end, MIN(room, most), 0);
    if (count <= 0)
        return count == 0 ? STREAM_ENDED : status_of_errno();
    buffer->end += (size_t)count;
    return STREAM_MOVED;
}

static enum stream_status status_of_tls(const struct tls *tls)
{
    errno = EPROTO;
    return tls->state == TLS_FAILED  ? STREAM_FAILED
           : tls->state == TLS_ENDED ? STREAM_ENDED
                                     : STREAM_BLOCKED;
}

static enum stream_status receive_encrypted(struct stream *stream, size_t most)
{
    struct tls *tls = stream->tls;
    if (tls_is_over(stream))
        return status_of_tls(tls);
    struct buffer wire = {0};
    size_t before = buffer_length(&stream->input);
    bool was_ready = stream_is_ready(stream);
    enum stream_status status = receive(stream, &wire, most);
    /* A large value comes a few records at a time, and would be moved each time its buffer grew. */
    if (status == STREAM_MOVED && buffer_length(&wire) >= USEFUL_ROOM / 2 &&
        stream->input.capacity - stream->input.end < buffer_length(&wire) + KIB)
        buffer_reserve(&stream->input, &stream->loop->blocks, most + KIB);
    if (status == STREAM_MOVED)
        tls_decrypt(tls, buffer_contents(&wire), &stream->input);
    buffer_clear(&wire, &stream->loop->blocks);
    if (status != STREAM_MOVED)
        return status;
    /* All sending is left to the owner's flush, so that it hears of every change. */
    if (buffer_length(&tls->wire) > 0 || was_ready != stream_is_ready(stream))
        watch(&stream->writable, &stream->writing, stream->congested = true);
    if (buffer_length(&stream->input) == before)
        return status_of_tls(tls);
    stream_set_reading(stream, stream->reading);
    return STREAM_MOVED;
}

enum stream_status stream_read(struct stream *stream, size_t most)
{
    size_t before = buffer_length(&stream->input);
    enum stream_status status = stream->tls == NULL ? receive(stream, &stream->input, most)
                                                    : receive_encrypted(stream, most);
    stream->bytes_read += buffer_length(&stream->input) - before;
    return status;
}

uint64_t stream_bytes_delivered(const struct stream *stream)
{
    uint64_t pending = stream_is_open(stream) ? socket_undelivered(stream->descriptor) : 0;
    return pending < stream->bytes_written ? stream->bytes_written - pending : 0;
}

static void settle_output(struct stream *stream)
{
    bool has_wire = stream->tls != NULL && buffer_length(&stream->tls->wire) > 0;
    stream->congested = has_wire || buffer_length(&stream->output) > 0;
    watch(&stream->writable, &stream->writing,
          has_wire || (stream->congested && stream_is_ready(stream)));
    buffer_shrink(&stream->output, &stream->loop->blocks);
}

/* Plain bytes stay in the output until their records have gone. Returns how many did, or -1. */
static ssize_t send_encrypted(struct stream *stream)
{
    struct tls *tls = stream->tls;
    struct slice plain = buffer_contents(&stream->output);
    if (tls->covered == 0 && plain.length > 0 && stream_is_ready(stream) &&
        tls->state != TLS_FAILED) {
        tls->covered = MIN(plain.length, ENCRYPTED_AT_ONCE);
        tls_encrypt(tls, (struct slice){plain.data, tls->covered});
    }
    errno = EPROTO;
    if (tls->state == TLS_FAILED || send_buffer(stream, &tls->wire) < 0)
        return -1;
    if (buffer_length(&tls->wire) > 0)
        return 0;
    size_t count = tls->covered;
    tls->covered = 0;
    buffer_clear(&tls->wire, &stream->loop->blocks);
    buffer_consume(&stream->output, count);
    return (ssize_t)count;
}

enum stream_status stream_flush(struct stream *stream)
{
    ssize_t count =
        stream->tls == NULL ? send_buffer(stream, &stream->output) : send_encrypted(stream);
    if (count < 0 && status_of_errno() == STREAM_FAILED)
        return STREAM_FAILED;
    stream->bytes_written += count > 0 ? (size_t)count : 0;
    settle_output(stream);
    return count > 0 ? STREAM_MOVED : STREAM_BLOCKED;
}

/* Returns how many of `length` bytes were among the `*sent` ones, and subtracts that many. */
static size_t covered(size_t *sent, size_t length)
{
    size_t part = *sent < length ? *sent : length;
    *sent -= part;
    return part;
}

void stream_send(struct stream *stream, struct slice body, struct slice tail)
{
    if (stream->tls != NULL) {
        stream_queue(stream, body);
        stream_queue(stream, tail);
        return;
    }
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
