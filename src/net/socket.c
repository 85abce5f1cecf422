#include "net/socket.h"

#include <errno.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "net/inherited.h"

/* These are shorter than the idle limits of common NAT gateways and load balancers. */
#define KEEPALIVE_IDLE_SECONDS 30
#define KEEPALIVE_INTERVAL_SECONDS 10

static void set_option(int descriptor, int level, int name, int value)
{
    setsockopt(descriptor, level, name, &value, sizeof value);
}

/* Accepted sockets inherit these options from their listener. */
static int with_options(int descriptor, const struct endpoint *endpoint)
{
    if (descriptor >= 0 && endpoint->socket.ss_family != AF_UNIX) {
        set_option(descriptor, IPPROTO_TCP, TCP_NODELAY, 1);
        set_option(descriptor, SOL_SOCKET, SO_KEEPALIVE, 1);
        set_option(descriptor, IPPROTO_TCP, TCP_KEEPIDLE, KEEPALIVE_IDLE_SECONDS);
        set_option(descriptor, IPPROTO_TCP, TCP_KEEPINTVL, KEEPALIVE_INTERVAL_SECONDS);
    }
    return descriptor;
}

static int open_socket(const struct endpoint *endpoint)
{
    return with_options(
        socket(endpoint->socket.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0),
        endpoint);
}

static int close_keeping_errno(int descriptor)
{
    int error = errno;
    close(descriptor);
    errno = error;
    return -1;
}

int socket_connect(const struct endpoint *endpoint)
{
    int descriptor = open_socket(endpoint);
    if (descriptor < 0)
        return -1;
    if (connect(descriptor, (const struct sockaddr *)&endpoint->socket, endpoint->length) < 0 &&
        errno != EINPROGRESS)
        return close_keeping_errno(descriptor);
    return descriptor;
}

static void remove_abandoned_path(const struct endpoint *endpoint)
{
    const char *path = ((const struct sockaddr_un *)&endpoint->socket)->sun_path;
    struct stat status;
    if (lstat(path, &status) < 0 || !S_ISSOCK(status.st_mode))
        return;
    int descriptor = socket_connect(endpoint);
    if (descriptor >= 0)
        close(descriptor);
    else if (errno == ECONNREFUSED)
        unlink(path);
}

static int listen_on(const struct endpoint *endpoint, const struct address *address)
{
    int descriptor = with_options(inherited_take(endpoint), endpoint);
    if (descriptor >= 0)
        return descriptor;
    descriptor = open_socket(endpoint);
    if (descriptor < 0)
        return -1;
    if (endpoint->socket.ss_family == AF_UNIX)
        remove_abandoned_path(endpoint);
    else
        set_option(descriptor, SOL_SOCKET, SO_REUSEADDR, 1);
    /* This option lets a configuration list both [::] and 0.0.0.0. */
    if (endpoint->socket.ss_family == AF_INET6)
        set_option(descriptor, IPPROTO_IPV6, IPV6_V6ONLY, 1);
    if (bind(descriptor, (const struct sockaddr *)&endpoint->socket, endpoint->length) < 0 ||
        (address->mode != 0 && chmod(address->host, address->mode) < 0) ||
        listen(descriptor, SOMAXCONN) < 0)
        return close_keeping_errno(descriptor);
    return descriptor;
}

static bool is_repeat(const struct endpoint *endpoints, size_t index)
{
    for (size_t earlier = 0; earlier < index; earlier++) {
        if (endpoint_equal(&endpoints[earlier], &endpoints[index]))
            return true;
    }
    return false;
}

size_t socket_listen(const struct address *address, int descriptors[SOCKET_MOST_LISTENING],
                     struct problem *problem)
{
    struct endpoint *endpoints;
    size_t found = address_resolve(address, &endpoints, problem);
    size_t count = 0;
    bool failed = false;
    for (size_t index = 0; index < found && count < SOCKET_MOST_LISTENING && !failed; index++) {
        if (is_repeat(endpoints, index))
            continue;
        descriptors[count] = listen_on(&endpoints[index], address);
        if (descriptors[count] >= 0) {
            count++;
            continue;
        }
        /* "localhost" often includes ::1 in a container that has no IPv6. */
        failed = errno != EADDRNOTAVAIL && errno != EAFNOSUPPORT;
        problem_set(problem, "cannot listen on %s: %m", address->text);
    }
    while (failed && count > 0)
        close(descriptors[--count]);
    free(endpoints);
    return count;
}

void socket_remove_path(const struct address *address)
{
    if (address->kind == ADDRESS_UNIX && !inherited_has_path(address->host))
        unlink(address->host);
}

size_t socket_undelivered(int descriptor)
{
    int count = 0;
    ioctl(descriptor, SIOCOUTQ, &count);
    return (size_t)count;
}

void socket_reset_on_close(int descriptor)
{
    struct linger immediately = {.l_onoff = 1};
    setsockopt(descriptor, SOL_SOCKET, SO_LINGER, &immediately, sizeof immediately);
}

void socket_abort(int descriptor)
{
    socket_reset_on_close(descriptor);
    close(descriptor);
}

struct address socket_peer(int descriptor)
{
    struct endpoint peer = {.length = sizeof peer.socket};
    if (getpeername(descriptor, (struct sockaddr *)&peer.socket, &peer.length) < 0)
        return (struct address){.text = "(disconnected)"};
    return address_of_endpoint(&peer);
}

void socket_name_peer(int descriptor, char *out, size_t size)
{
    struct ucred peer = {0};
    socklen_t length = sizeof peer;
    struct address address = socket_peer(descriptor);
    if (address.kind == ADDRESS_UNIX &&
        getsockopt(descriptor, SOL_SOCKET, SO_PEERCRED, &peer, &length) == 0)
        snprintf(out, size, "pid %d", (int)peer.pid);
    else
        snprintf(out, size, "%.*s", (int)size - 1, address.text);
}

size_t socket_limit(void)
{
    struct rlimit limit;
    return getrlimit(RLIMIT_NOFILE, &limit) == 0 ? (size_t)limit.rlim_cur : SIZE_MAX;
}

void socket_raise_limit(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}
