#include "net/listener.h"

#include <errno.h>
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

static void on_connection(evutil_socket_t socket, short events, void *context)
{
    struct listener *listener = context;
    for (int attempt = 0; attempt < ACCEPTS_PER_PASS; attempt++) {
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

static bool is_repeat(const struct endpoint *endpoints, size_t index)
{
    for (size_t earlier = 0; earlier < index; earlier++) {
        if (memcmp(&endpoints[earlier].socket, &endpoints[index].socket, endpoints[index].length) ==
            0)
            return true;
    }
    return false;
}

static bool bind_all(struct listener *listener, struct loop *loop, const struct endpoint *endpoints,
                     size_t count)
{
    for (size_t index = 0; index < count; index++) {
        if (is_repeat(endpoints, index))
            continue;
        int descriptor = socket_listen(&endpoints[index]);
        if (descriptor >= 0)
            event_assign(&listener->sockets[listener->count++], loop->base, descriptor,
                         EV_READ | EV_PERSIST, on_connection, listener);
        /* "localhost" often includes ::1 in a container that has no IPv6. */
        else if (errno != EADDRNOTAVAIL && errno != EAFNOSUPPORT)
            return false;
    }
    return listener->count > 0;
}

struct listener *listener_open(struct loop *loop, const struct address *address,
                               listener_callback *accepted, void *context, struct problem *problem)
{
    struct endpoint *endpoints;
    size_t count = address_resolve(address, &endpoints, problem);
    if (count == 0)
        return NULL;
    struct listener *listener = memory_zeroed(1, sizeof *listener + count * sizeof(struct event));
    *listener = (struct listener){.address = *address, .accepted = accepted, .context = context};
    timer_init(&listener->pause, loop, resume);
    if (bind_all(listener, loop, endpoints, count)) {
        resume(&listener->pause);
    } else {
        problem_set(problem, "cannot listen on %s: %m", address->text);
        listener_close(listener);
        listener = NULL;
    }
    free(endpoints);
    return listener;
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
    if (listener->address.kind == ADDRESS_UNIX && listener->count > 0)
        unlink(listener->address.host);
    free(listener);
}
