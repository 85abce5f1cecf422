#include "net/inherited.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/decimal.h"
#include "base/list.h"
#include "base/log.h"

#define FIRST_DESCRIPTOR 3
#define MOST_SOCKETS 64

static struct inherited {
    int descriptor; /* It is -1 once it is taken. */
    struct endpoint endpoint;
} sockets[MOST_SOCKETS];
static size_t socket_count;

static uint64_t number_in(const char *variable)
{
    const char *text = getenv(variable);
    uint64_t number;
    return text != NULL && decimal_parse(slice_of(text), &number) ? number : 0;
}

static int option_of(int descriptor, int level, int name)
{
    int value = -1;
    getsockopt(descriptor, level, name, &value, &(socklen_t){sizeof value});
    return value;
}

void inherited_collect(void)
{
    uint64_t count = number_in("LISTEN_PID") == (uint64_t)getpid() ? number_in("LISTEN_FDS") : 0;
    for (int index = 0; (uint64_t)index < count && index < MOST_SOCKETS; index++) {
        struct inherited next = {FIRST_DESCRIPTOR + index, {.length = sizeof next.endpoint.socket}};
        if (option_of(next.descriptor, SOL_SOCKET, SO_ACCEPTCONN) == 1 &&
            getsockname(next.descriptor, (struct sockaddr *)&next.endpoint.socket,
                        &next.endpoint.length) == 0)
            sockets[socket_count++] = next;
        else
            log_warning("descriptor %d of LISTEN_FDS is no listening socket", next.descriptor);
    }
}

static const char *path_of(const struct endpoint *endpoint)
{
    return endpoint->socket.ss_family == AF_UNIX
               ? ((const struct sockaddr_un *)&endpoint->socket)->sun_path
               : NULL;
}

/* For a bare port, systemd makes one IPv6 socket that takes IPv4 too. */
static bool takes_any_ipv4(const struct inherited *socket, const struct endpoint *wanted)
{
    struct address ours = address_of_endpoint(&socket->endpoint), any = address_of_endpoint(wanted);
    return strcmp(any.host, "0.0.0.0") == 0 && strcmp(ours.host, "::") == 0 &&
           ours.port == any.port && option_of(socket->descriptor, IPPROTO_IPV6, IPV6_V6ONLY) == 0;
}

static bool matches(const struct inherited *socket, const struct endpoint *wanted)
{
    if (path_of(&socket->endpoint) != NULL && path_of(wanted) != NULL)
        return strcmp(path_of(&socket->endpoint), path_of(wanted)) == 0;
    return endpoint_equal(&socket->endpoint, wanted) || takes_any_ipv4(socket, wanted);
}

int inherited_take(const struct endpoint *endpoint)
{
    ARRAY_EACH (socket, sockets, socket_count) {
        int descriptor = socket->descriptor;
        if (descriptor < 0 || !matches(socket, endpoint))
            continue;
        socket->descriptor = -1;
        fcntl(descriptor, F_SETFD, FD_CLOEXEC);
        fcntl(descriptor, F_SETFL, fcntl(descriptor, F_GETFL) | O_NONBLOCK);
        return descriptor;
    }
    return -1;
}

bool inherited_has_path(const char *path)
{
    ARRAY_EACH (socket, sockets, socket_count) {
        if (path_of(&socket->endpoint) != NULL && strcmp(path_of(&socket->endpoint), path) == 0)
            return true;
    }
    return false;
}

void inherited_close_rest(void)
{
    ARRAY_EACH (socket, sockets, socket_count) {
        const char *path = path_of(&socket->endpoint);
        if (socket->descriptor < 0)
            continue;
        log_warning("nothing answers on %s, which the service manager has passed in: no listener "
                    "has that address",
                    path != NULL ? log_escape(slice_of(path)).text
                                 : address_of_endpoint(&socket->endpoint).text);
        close(socket->descriptor);
        socket->descriptor = -1;
    }
}
