/* The system calls on sockets, for non-blocking TCP over IPv4. */
#include <assert.h>
#include <errno.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <stdarg.h>

#include "simulator/kernel/descriptor.h"
#include "simulator/kernel/event_loop.h"
#include "simulator/kernel/substitutes.h"

static int fail(int error)
{
    errno = error;
    return -1;
}

static uint32_t address_in(const struct sockaddr *address)
{
    return ntohl(((const struct sockaddr_in *)(const void *)address)->sin_addr.s_addr);
}

static void on_change(struct socket *socket)
{
    events_note_change(&((struct descriptor *)socket->owner)->events);
}

static void attach(struct descriptor *descriptor, struct socket *socket)
{
    descriptor->socket = socket;
    socket->owner = descriptor;
    socket->keeps_alive = descriptor->keeps_alive;
    socket->changed = on_change;
}

int simulated_socket(int family, int type, int protocol)
{
    return family == AF_INET ? descriptor_open() : fail(EAFNOSUPPORT);
}

int simulated_setsockopt(int number, int level, int name, const void *value, socklen_t size)
{
    descriptor_get(number)->aborts |= level == SOL_SOCKET && name == SO_LINGER;
    descriptor_get(number)->keeps_alive |= level == SOL_SOCKET && name == SO_KEEPALIVE;
    return 0;
}

int simulated_connect(int number, __CONST_SOCKADDR_ARG address, socklen_t size)
{
    attach(descriptor_get(number),
           network_connect(process_current()->host, address_in(address.__sockaddr__)));
    return fail(EINPROGRESS);
}

static void on_accepted(struct listening *listening, struct socket *socket)
{
    struct descriptor *descriptor = CONTAINER_OF(listening, struct descriptor, listening);
    APPEND(descriptor->unaccepted, descriptor->count, socket);
    events_note_change(&descriptor->events);
}

int simulated_bind(int number, __CONST_SOCKADDR_ARG address, socklen_t size)
{
    descriptor_get(number)->listening = (struct listening){
        {0}, process_current()->host, address_in(address.__sockaddr__), on_accepted};
    return 0;
}

int simulated_listen(int number, int backlog)
{
    struct descriptor *descriptor = descriptor_get(number);
    descriptor->is_listening = true;
    network_listen(&descriptor->listening);
    return 0;
}

int simulated_accept4(int number, __SOCKADDR_ARG address, socklen_t *size, int flags)
{
    struct descriptor *listener = descriptor_get(number);
    if (listener->count == 0)
        return fail(EAGAIN);
    int accepted = descriptor_open();
    attach(descriptor_get(accepted), listener->unaccepted[0]);
    for (size_t index = 1; index < listener->count; index++)
        listener->unaccepted[index - 1] = listener->unaccepted[index];
    listener->count--;
    return accepted;
}

ssize_t simulated_recv(int number, void *out, size_t size, int flags)
{
    process_maybe_stall();
    struct socket *socket = descriptor_get(number)->socket;
    struct slice input = bytes_contents(&socket->input);
    if (input.length == 0)
        return socket->has_ended ? 0 : fail(socket->error != 0 ? socket->error : EAGAIN);
    input.length = MIN(input.length, size);
    slice_put(out, input);
    socket_consume(socket, input.length);
    return (ssize_t)input.length;
}

ssize_t simulated_send(int number, const void *bytes, size_t size, int flags)
{
    uint64_t called_at = time_now();
    process_maybe_stall();
    struct socket *socket = descriptor_get(number)->socket;
    if (socket->error != 0 || socket_room(socket) == 0)
        return fail(socket->error != 0 ? socket->error : EAGAIN);
    socket_note_lateness(socket, time_now() - called_at);
    size = MIN(size, socket_room(socket));
    socket_send(socket, (struct slice){bytes, size}, 0);
    return (ssize_t)size;
}

ssize_t simulated_sendmsg(int number, const struct msghdr *message, int flags)
{
    struct bytes whole = {0};
    ARRAY_EACH (part, message->msg_iov, message->msg_iovlen) {
        if (part->iov_len > 0)
            bytes_append(&whole, (struct slice){part->iov_base, part->iov_len});
    }
    ssize_t count = simulated_send(number, whole.data, bytes_length(&whole), flags);
    bytes_free(&whole);
    return count;
}

int simulated_shutdown(int number, int how)
{
    assert(how == SHUT_WR);
    socket_shut(descriptor_get(number)->socket);
    return 0;
}

int simulated_ioctl(int number, unsigned long request, ...)
{
    assert(request == SIOCOUTQ);
    va_list arguments;
    va_start(arguments, request);
    *va_arg(arguments, int *) = (int)descriptor_get(number)->socket->undelivered;
    va_end(arguments);
    return 0;
}

/* Only the peers of clients are asked for, and those are on the proxy's own host. */
int simulated_getpeername(int number, __SOCKADDR_ARG out, socklen_t *size)
{
    struct sockaddr_in peer = {AF_INET, htons((uint16_t)number), {htonl(LOOPBACK_ADDRESS)}};
    memcpy(out.__sockaddr__, &peer, *size = sizeof peer);
    return 0;
}
