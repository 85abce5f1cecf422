#include "recovery/fence.h"

#include <errno.h>
#include <stdlib.h>

#include "base/memory.h"
#include "net/socket.h"

struct fence {
    struct list node;
    struct event readable;
    struct server *server; /* Borrowed from the owner of the list. */
};

static void close_fence(struct fence *fence)
{
    event_del(&fence->readable);
    socket_abort(event_get_fd(&fence->readable));
    list_remove(&fence->node);
    fence->server->fences--;
    free(fence);
}

static void on_readable(evutil_socket_t descriptor, short events, void *fence)
{
    char discarded[64 * KIB];
    ssize_t count = recv(descriptor, discarded, sizeof discarded, 0);
    if (count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR))
        close_fence(fence);
}

void fence_raise(struct list *list, struct loop *loop, struct server *server, int descriptor)
{
    struct fence *fence = memory_zeroed(1, sizeof *fence);
    fence->server = server;
    server->fences++;
    list_append(list, &fence->node);
    shutdown(descriptor, SHUT_WR);
    event_assign(&fence->readable, loop->base, descriptor, EV_READ | EV_PERSIST, on_readable,
                 fence);
    event_add(&fence->readable, NULL);
}

void fences_abort(struct list *list)
{
    LIST_EACH (node, list)
        close_fence(CONTAINER_OF(node, struct fence, node));
}
