#include "net/listener.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "net/socket.h"

#define ACCEPTS_PER_PASS 64
#define PAUSE_MS 100

struct listener {
    struct address address;
    listener_callback *accepted;
    void *context;
    struct timer pause;
    size_t count;
    struct event sockets[];
};

static void resume(struct timer *timer)
{
    struct listener *listener = CONTAINER_OF(timer, struct listener, pause);
    for (size_t index = 0; index < listener->count; index++)
        event_add(&listener->sockets[index], NULL);
}

/* An accept that finds nothing costs several times as much, because it first makes a socket. */
static bool has_more(int socket)
{
    return poll(&(struct pollfd){socket, POLLIN}, 1, 0) > 0;
}

static void on_connection(evutil_socket_t socket, short events, void *context)
{
    struct listener *listener = context;
    for (int attempt = 0; attempt < ACCEPTS_PER_PASS && (attempt == 0 || has_more(socket));
         attempt++) {
        int descriptor = accept4(socket, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (descriptor >= 0) {
            listener->accepted(listener->context, descriptor);
            continue;
        }
        /* The connection stays queued, so without a pause the loop would spin on it. */
        if (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM) {
            log_limited(LOG_WARNING, "cannot accept on %s: %m", listener->address.text);
            for (size_t index = 0; index < listener->count; index++)
                event_del(&listener->sockets[index]);
            timer_start(&listener->pause, PAUSE_MS);
        }
        return;
    }
}

struct listener *listener_open(struct loop *loop, const struct address *address,
                               listener_callback *accepted, void *context, struct problem *problem)
{
    int descriptors[SOCKET_MOST_LISTENING];
    size_t count = socket_listen(address, descriptors, problem);
    if (count == 0)
        return NULL;
    struct listener *listener = memory_zeroed(1, sizeof *listener + count * sizeof(struct event));
    *listener = (struct listener){*address, accepted, context, .count = count};
    for (size_t index = 0; index < count; index++)
        event_assign(&listener->sockets[index], loop->base, descriptors[index],
                     EV_READ | EV_PERSIST, on_connection, listener);
    timer_init(&listener->pause, loop, resume);
    return listener;
}

void listener_start(struct listener *listener)
{
    resume(&listener->pause);
}

void listener_close(struct listener *listener)
{
    if (listener == NULL)
        return;
    timer_stop(&listener->pause);
    for (size_t index = 0; index < listener->count; index++) {
        event_del(&listener->sockets[index]);
        close(event_get_fd(&listener->sockets[index]));
    }
    socket_remove_path(&listener->address);
    free(listener);
}
