/*
 * A closed-loop load generator that checks every byte of every reply. Each connection sends DEPTH
 * requests and waits for all their replies. A key's value follows from its number, so each reply
 * is known in advance. Prints one line of JSON; exits 1 on any wrong reply.
 */
#include "common.h"

#define PATTERN_SHIFTS 4096
#define ZIPF_SLOTS 2000000

struct options {
    uint64_t port, connections, depth, keys_per_get, value_size, set_percent, keys, is_zipf,
        milliseconds;
};

/* A piece of expected reply. */
struct piece {
    struct slice bytes;
    bool ends_request;
};

struct connection {
    int socket;
    char *requests;
    char *headers;
    struct piece *pieces;
    size_t piece_count;
    size_t next_piece;
    uint64_t sent_at;
};

static struct options options;
static char *pattern;
static struct latencies latencies;
static uint64_t next_to_fill;
static uint32_t zipf_keys[ZIPF_SLOTS];

static struct slice value_of(uint64_t key)
{
    return (struct slice){pattern + key % PATTERN_SHIFTS, options.value_size};
}

/* Under Zipf's law, the key of rank N is asked for in proportion to 1 / N. */
static void prepare_zipf(void)
{
    double total = 0, sum = 1;
    for (uint64_t rank = 1; rank <= options.keys; rank++)
        total += 1 / (double)rank;
    for (uint32_t slot = 0, key = 0; slot < ZIPF_SLOTS; slot++) {
        while (sum < total * slot / ZIPF_SLOTS)
            sum += 1 / (double)(++key + 1);
        zipf_keys[slot] = key;
    }
}

static uint64_t choose_key(void)
{
    return options.is_zipf ? zipf_keys[random_below(ZIPF_SLOTS)] : random_below(options.keys);
}

static void expect(struct connection *connection, struct slice bytes, bool ends_request)
{
    connection->pieces[connection->piece_count++] = (struct piece){bytes, ends_request};
}

static char *put_set(struct connection *connection, char *out, uint64_t key)
{
    out = slice_put(put_key(slice_put(out, SLICE("set ")), key), SLICE(" 0 0 "));
    out = slice_put(decimal_put(out, options.value_size), SLICE("\r\n"));
    expect(connection, SLICE("STORED\r\n"), true);
    return slice_put(slice_put(out, value_of(key)), SLICE("\r\n"));
}

static char *put_get(struct connection *connection, char *out, char **headers)
{
    out = slice_put(out, SLICE("get"));
    for (uint64_t index = 0; index < options.keys_per_get; index++) {
        uint64_t key = choose_key();
        out = put_key(slice_put(out, SLICE(" ")), key);
        char *start = *headers;
        char *end = slice_put(start, index > 0 ? SLICE("\r\nVALUE ") : SLICE("VALUE "));
        end = decimal_put(slice_put(put_key(end, key), SLICE(" 0 ")), options.value_size);
        *headers = slice_put(end, SLICE("\r\n"));
        expect(connection, slice_between(start, *headers), false);
        expect(connection, value_of(key), false);
    }
    expect(connection, SLICE("\r\nEND\r\n"), true);
    return slice_put(out, SLICE("\r\n"));
}

static void send_batch(struct connection *connection)
{
    char *out = connection->requests;
    char *headers = connection->headers;
    connection->piece_count = connection->next_piece = 0;
    for (uint64_t index = 0; index < options.depth; index++) {
        if (options.milliseconds == 0)
            out = put_set(connection, out, next_to_fill++ % options.keys);
        else if (random_below(100) < options.set_percent)
            out = put_set(connection, out, choose_key());
        else
            out = put_get(connection, out, &headers);
    }
    connection->sent_at = clock_nanoseconds();
    size_t length = (size_t)(out - connection->requests);
    if (send(connection->socket, connection->requests, length, MSG_NOSIGNAL) != (ssize_t)length)
        die("cannot send");
}

static void check_replies(struct connection *connection, struct slice input)
{
    uint64_t latency = clock_nanoseconds() - connection->sent_at;
    while (input.length > 0) {
        if (connection->next_piece == connection->piece_count)
            die("a reply that was not asked for");
        struct piece *piece = &connection->pieces[connection->next_piece];
        size_t length = piece->bytes.length < input.length ? piece->bytes.length : input.length;
        if (memcmp(piece->bytes.data, input.data, length) != 0)
            die("a wrong reply");
        input = slice_after(input, length);
        piece->bytes = slice_after(piece->bytes, length);
        connection->next_piece += piece->bytes.length == 0;
        if (piece->bytes.length == 0 && piece->ends_request)
            latencies_add(&latencies, latency);
    }
}

static void open_connection(struct connection *connection, int poller)
{
    size_t keys = options.depth * options.keys_per_get;
    connection->requests = malloc(keys * 64 + options.depth * options.value_size);
    connection->headers = malloc(keys * 64);
    connection->pieces = calloc(3 * keys, sizeof *connection->pieces);
    if (!connection->requests || !connection->headers || !connection->pieces)
        die("out of memory");
    connection->socket = connect_to(options.port, poller, connection);
}

static bool is_over(uint64_t start)
{
    if (options.milliseconds == 0)
        return next_to_fill >= options.keys;
    return clock_milliseconds() - start >= options.milliseconds;
}

static void run(int poller)
{
    static char input[256 * 1024];
    struct epoll_event events[64];
    uint64_t start = clock_milliseconds();
    for (uint64_t active = options.connections; active > 0;) {
        int count = epoll_wait(poller, events, 64, STALL_MS);
        if (count == 0)
            die("no reply");
        bool over = is_over(start);
        for (int index = 0; index < count; index++) {
            struct connection *connection = events[index].data.ptr;
            ssize_t length = recv(connection->socket, input, sizeof input, 0);
            if (length <= 0)
                die("the connection ended");
            check_replies(connection, (struct slice){input, (size_t)length});
            if (connection->next_piece < connection->piece_count)
                continue;
            if (over)
                active--;
            else
                send_batch(connection);
        }
    }
}

static void read_options(int count, char **arguments)
{
    uint64_t *fields[] = {&options.port,         &options.connections, &options.depth,
                          &options.keys_per_get, &options.value_size,  &options.set_percent,
                          &options.keys,         &options.is_zipf,     &options.milliseconds};
    read_numbers(count, arguments, fields, 9,
                 "usage: load PORT CONNECTIONS DEPTH KEYS_PER_GET VALUE_SIZE SET_PERCENT KEYS "
                 "IS_ZIPF MILLISECONDS; 0 milliseconds stores every key once");
}

int main(int count, char **arguments)
{
    static struct connection *connections;
    read_options(count, arguments);
    if (options.is_zipf)
        prepare_zipf();
    pattern = malloc(options.value_size + PATTERN_SHIFTS);
    connections = calloc(options.connections, sizeof *connections);
    if (pattern == NULL || connections == NULL)
        die("out of memory");
    for (size_t index = 0; index < options.value_size + PATTERN_SHIFTS; index++)
        pattern[index] = (char)random_below(256);

    int poller = epoll_create1(0);
    size_t total = options.connections;
    for (size_t index = 0; index < total; index++)
        open_connection(&connections[index], poller);
    uint64_t start = clock_nanoseconds();
    for (size_t index = 0; index < total; index++)
        send_batch(&connections[index]);
    run(poller);
    printf("{\"requests\": %llu, \"seconds\": %.6f, \"p50\": %.1f, \"p99\": %.1f}\n",
           (unsigned long long)latencies.count, (double)(clock_nanoseconds() - start) / 1e9,
           latencies_percentile(&latencies, 0.5), latencies_percentile(&latencies, 0.99));
    return 0;
}
