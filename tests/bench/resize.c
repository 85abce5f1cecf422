/*
 * Load for a resize: 90% gets and 10% sets of random keys, which it first stores. Each connection
 * has keys of its own and one request out, so it knows the version that each get must return. It
 * stores a key again after a miss, as an application would. Prints a line of JSON each second,
 * until it is killed. When a connection ends, it goes on at the other of the two ports.
 */
#include "common.h"

#define VALUE_SIZE 100
#define FILL_DEPTH 100

struct connection {
    int socket;
    unsigned reconnects;
    uint64_t key;
    bool is_set;
    uint64_t sent_at;
    size_t length;
    char reply[256];
};

static uint64_t port, second_port, connection_count, key_count;
static uint32_t *versions;
static struct connection *connections;
static struct latencies latencies;
static unsigned long long gets_made, misses, stale;

static char *put_value(char *out, uint64_t key)
{
    memset(out, '.', VALUE_SIZE);
    decimal_put(put_key(out, key), versions[key]);
    return slice_put(out + VALUE_SIZE, SLICE("\r\n"));
}

static char *put_set(char *out, uint64_t key)
{
    return put_value(slice_put(put_key(slice_put(out, SLICE("set ")), key), SLICE(" 0 0 100\r\n")),
                     key);
}

static void fill(int descriptor)
{
    char bytes[FILL_DEPTH * 256];
    for (uint64_t key = 0; key < key_count;) {
        char *out = bytes;
        size_t count = 0;
        for (; count < FILL_DEPTH && key < key_count; count++)
            out = put_set(out, key++);
        send(descriptor, bytes, (size_t)(out - bytes), MSG_NOSIGNAL);
        if (recv(descriptor, bytes, count * 8, MSG_WAITALL) != (ssize_t)count * 8 ||
            memchr(bytes, '_', count * 8))
            die("cannot store the keys");
    }
}

static void send_request(struct connection *connection)
{
    char line[256];
    char *end =
        connection->is_set
            ? put_set(line, connection->key)
            : slice_put(put_key(slice_put(line, SLICE("get ")), connection->key), SLICE("\r\n"));
    connection->length = 0;
    connection->sent_at = clock_nanoseconds();
    send(connection->socket, line, (size_t)(end - line), MSG_NOSIGNAL);
}

static void send_next(struct connection *connection, bool refills)
{
    if (!refills)
        connection->key = random_below(key_count / connection_count) * connection_count +
                          (uint64_t)(connection - connections);
    connection->is_set = refills || random_below(10) == 0;
    versions[connection->key] += connection->is_set;
    send_request(connection);
}

static void check_reply(struct connection *connection)
{
    struct slice reply = {connection->reply, connection->length};
    char expected[256];
    char *end = slice_put(put_key(slice_put(expected, SLICE("VALUE ")), connection->key),
                          SLICE(" 0 100\r\n"));
    struct slice hit =
        slice_between(expected, slice_put(put_value(end, connection->key), SLICE("END\r\n")));
    bool is_value = slice_starts_with(reply, SLICE("V"));
    if (is_value ? reply.length < hit.length : reply.data[reply.length - 1] != '\n')
        return;
    if (!is_value &&
        !slice_equal(reply, connection->is_set ? SLICE("STORED\r\n") : SLICE("END\r\n")))
        die("a wrong reply");
    latencies_add(&latencies, clock_nanoseconds() - connection->sent_at);
    bool is_miss = !connection->is_set && !is_value;
    gets_made += !connection->is_set;
    misses += is_miss;
    stale += is_value && !slice_equal(reply, hit);
    send_next(connection, is_miss);
}

static void on_readable(struct connection *connection, int poller)
{
    ssize_t length = recv(connection->socket, connection->reply + connection->length,
                          sizeof connection->reply - connection->length, 0);
    if (length > 0) {
        connection->length += (size_t)length;
        check_reply(connection);
        return;
    }
    close(connection->socket);
    connection->socket =
        connect_to(++connection->reconnects % 2 ? second_port : port, poller, connection);
    send_request(connection);
}

static void report_second(void)
{
    printf("{\"gets\": %llu, \"misses\": %llu, \"stale\": %llu, \"latencies\": {", gets_made,
           misses, stale);
    const char *separator = "";
    for (size_t start = 0; latencies.count > 0; start += 100) {
        uint32_t count = 0;
        for (size_t bucket = start; bucket < start + 100; bucket++)
            count += latencies.buckets[bucket];
        if (count == 0)
            continue;
        memset(&latencies.buckets[start], 0, 100 * sizeof *latencies.buckets);
        latencies.count -= count;
        printf("%s\"%zu\": %u", separator, start / 10 + 10, count);
        separator = ", ";
    }
    puts("}}");
    fflush(stdout);
    gets_made = misses = stale = 0;
}

int main(int count, char **arguments)
{
    read_numbers(count, arguments,
                 (uint64_t *[]){&port, &second_port, &connection_count, &key_count}, 4,
                 "usage: resize PORT SECOND_PORT CONNECTIONS KEYS");
    versions = calloc(key_count, sizeof *versions);
    connections = calloc(connection_count, sizeof *connections);
    if (versions == NULL || connections == NULL)
        die("out of memory");
    int poller = epoll_create1(0);
    fill(connect_to(port, poller, connections));
    for (size_t index = 0; index < connection_count; index++) {
        connections[index].socket = connect_to(port, poller, &connections[index]);
        send_next(&connections[index], false);
    }
    for (uint64_t second = clock_milliseconds() + SECOND_MS;; second += SECOND_MS) {
        while (clock_milliseconds() < second) {
            struct epoll_event events[64];
            int ready = epoll_wait(poller, events, 64, STALL_MS);
            if (ready == 0)
                die("no reply");
            for (int index = 0; index < ready; index++)
                on_readable(events[index].data.ptr, poller);
        }
        report_second();
    }
}
