/*
 * A bare relay, which shows the least that a proxy can cost where requests come one at a time. It
 * reads a request, picks a server by the key and writes, and then does the same with the reply. It
 * checks nothing, has no timeouts and batches nothing. It knows only `set` and the `get` of one
 * key, and each client may have one request out.
 *
 * Usage: relay PORT SERVER_PORT...
 */
#include <xxhash.h>

#include "common.h"

#define BUFFER_SIZE ((size_t)256 << 10)
#define MOST_SERVERS 64
#define MOST_WAITING 1024
#define MOST_EVENTS 64

struct peer {
    int socket;
    bool is_server;
    char *partial; /* The start of a message that has not come whole, or NULL. */
    size_t partial_length;
    int *waiting; /* A server has a ring of the clients that wait for it. */
    size_t first, last;
};

static struct peer servers[MOST_SERVERS];
static size_t server_count;
static int poller;

static void write_all(int socket, const char *bytes, size_t length)
{
    if (send(socket, bytes, length, MSG_NOSIGNAL) != (ssize_t)length)
        die("cannot send");
}

/* Returns the length of the first message, which may be more than has come, or 0 without a line. */
static size_t measure(const char *bytes, size_t length)
{
    const char *end = memchr(bytes, '\n', length);
    if (end == NULL)
        return 0;
    size_t line = (size_t)(end + 1 - bytes);
    if (bytes[0] != 's' && bytes[0] != 'V')
        return line;
    size_t value = strtoul((const char *)memrchr(bytes, ' ', line) + 1, NULL, 10);
    return line + value + (bytes[0] == 's' ? sizeof "\r\n" - 1 : sizeof "\r\nEND\r\n" - 1);
}

static void pass_on(struct peer *from, const char *message, size_t length)
{
    if (from->is_server) {
        write_all(from->waiting[from->first++ % MOST_WAITING], message, length);
        return;
    }
    struct peer *server = &servers[XXH3_64bits(message + sizeof "get", KEY_LENGTH) % server_count];
    server->waiting[server->last++ % MOST_WAITING] = from->socket;
    write_all(server->socket, message, length);
}

static void keep_rest(struct peer *peer, const char *rest, size_t length)
{
    if (length > 0 && peer->partial == NULL && (peer->partial = malloc(2 * BUFFER_SIZE)) == NULL)
        die("out of memory");
    if (length > 0 && rest != peer->partial)
        memmove(peer->partial, rest, length);
    peer->partial_length = length;
}

static void read_from(struct peer *peer)
{
    static char shared[BUFFER_SIZE];
    char *bytes = peer->partial_length > 0 ? peer->partial : shared;
    ssize_t count = recv(peer->socket, bytes + peer->partial_length, BUFFER_SIZE, 0);
    if (count <= 0 && peer->is_server)
        die("a server has gone");
    if (count <= 0) {
        close(peer->socket);
        free(peer->partial);
        free(peer);
        return;
    }
    size_t left = peer->partial_length + (size_t)count;
    for (size_t length; (length = measure(bytes, left)) > 0 && length <= left; left -= length) {
        pass_on(peer, bytes, length);
        bytes += length;
    }
    keep_rest(peer, bytes, left);
}

static void accept_client(int listener)
{
    struct peer *client = calloc(1, sizeof *client);
    if (client == NULL || (client->socket = accept(listener, NULL, NULL)) < 0 ||
        epoll_ctl(poller, EPOLL_CTL_ADD, client->socket, &(struct epoll_event){EPOLLIN, {client}}) <
            0)
        die("cannot accept");
} // NOLINT(clang-analyzer-unix.Malloc): the poller holds the client.

static int listen_on(uint64_t port)
{
    int listener = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    struct sockaddr_in address = {AF_INET, htons((uint16_t)port), {htonl(INADDR_LOOPBACK)}};
    if (setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) < 0 ||
        setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) < 0 ||
        bind(listener, (struct sockaddr *)&address, sizeof address) < 0 ||
        listen(listener, SOMAXCONN) < 0 ||
        epoll_ctl(poller, EPOLL_CTL_ADD, listener, &(struct epoll_event){EPOLLIN}) < 0)
        die("cannot listen");
    return listener;
}

int main(int count, char **arguments)
{
    static int waiting[MOST_SERVERS][MOST_WAITING];
    if (count < 3 || count > 2 + MOST_SERVERS)
        die("usage: relay PORT SERVER_PORT...");
    poller = epoll_create1(0);
    for (; server_count < (size_t)count - 2; server_count++) {
        struct peer *server = &servers[server_count];
        *server = (struct peer){.is_server = true, .waiting = waiting[server_count]};
        server->socket = connect_to_address(arguments[server_count + 2], poller, server);
    }
    int listener = listen_on(strtoul(arguments[1], NULL, 10));
    for (struct epoll_event events[MOST_EVENTS];;) {
        int ready = epoll_wait(poller, events, MOST_EVENTS, -1);
        for (int index = 0; index < ready; index++) {
            if (events[index].data.ptr != NULL)
                read_from(events[index].data.ptr);
            else
                accept_client(listener);
        }
    }
}
