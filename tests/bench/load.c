/*
 * A load generator that checks every byte of every reply. Each connection sends a batch of `depth`
 * requests and waits for all their replies. It sends the next at once, or, with a `rate`, when the
 * next of some random times falls to it. Prints one line of JSON; exits 1 on any wrong reply.
 */
#include <math.h>
#include <sys/timerfd.h>

#include "batch.h"

struct connection {
    int socket;
    struct batch batch;
    uint64_t batches;
    uint64_t sent_at;
};

static const char *address;
static int poller;
static struct latencies latencies;

/* With a rate, the connections that are idle wait here. */
static struct connection **idle;
static size_t idle_count;
static int pace_timer;
static uint64_t next_due;

static void send_batch(struct connection *connection)
{
    struct slice requests = batch_fill(&connection->batch);
    connection->sent_at = clock_nanoseconds();
    if (connection->batches++ == workload.batches_per_connection && connection->batches > 1) {
        close(connection->socket);
        connection->socket = connect_to_address(address, poller, connection);
        connection->batches = 1;
    }
    if (send(connection->socket, requests.data, requests.length, MSG_NOSIGNAL) !=
        (ssize_t)requests.length)
        die("cannot send");
}

/* Returns whether the batch is answered. */
static bool receive(struct connection *connection)
{
    static char input[256 * 1024];
    ssize_t length = recv(connection->socket, input, sizeof input, 0);
    if (length <= 0)
        die("the connection ended");
    uint64_t latency = clock_nanoseconds() - connection->sent_at;
    for (size_t count = batch_check(&connection->batch, (struct slice){input, (size_t)length});
         count > 0; count--)
        latencies_add(&latencies, latency);
    return batch_is_answered(&connection->batch);
}

/* The gaps are exponentially distributed, as between requests that know nothing of each other. */
static void send_what_is_due(void)
{
    while (idle_count > 0 && next_due <= clock_nanoseconds()) {
        size_t chosen = random_below(idle_count);
        send_batch(idle[chosen]);
        idle[chosen] = idle[--idle_count];
        double uniform = (double)(1 + random_below(1 << 24)) / (1 << 24);
        next_due += (uint64_t)(-log(uniform) * 1e9 / (double)workload.rate);
    }
    static uint64_t timer_due;
    struct itimerspec due = {
        .it_value = {(time_t)(next_due / 1000000000), (long)(next_due % 1000000000)}};
    if (timer_due != next_due)
        timerfd_settime(pace_timer, TFD_TIMER_ABSTIME, &due, NULL);
    timer_due = next_due;
}

static void start_pace_timer(void)
{
    pace_timer = timerfd_create(CLOCK_MONOTONIC, 0);
    if (epoll_ctl(poller, EPOLL_CTL_ADD, pace_timer, &(struct epoll_event){EPOLLIN | EPOLLET}) < 0)
        die("cannot make a timer");
    next_due = clock_nanoseconds();
}

static void go_on(struct connection *connection, bool is_over)
{
    if (is_over || workload.rate > 0)
        idle[idle_count++] = connection;
    else
        send_batch(connection);
}

static void run(void)
{
    struct epoll_event events[64];
    uint64_t start = clock_milliseconds();
    for (bool is_over = false; !is_over || idle_count < workload.connections;) {
        if (workload.rate > 0 && !is_over)
            send_what_is_due();
        int count = epoll_wait(poller, events, 64, STALL_MS);
        if (count == 0)
            die("no reply");
        is_over = workload.milliseconds == 0
                      ? next_to_fill >= workload.keys
                      : clock_milliseconds() - start >= workload.milliseconds;
        for (int index = 0; index < count; index++) {
            if (events[index].data.ptr != NULL && receive(events[index].data.ptr))
                go_on(events[index].data.ptr, is_over);
        }
    }
}

static void read_options(int count, char **arguments)
{
    struct workload *out = &workload;
    uint64_t *fields[] = {&out->connections,
                          &out->depth,
                          &out->keys_per_get,
                          &out->value_size,
                          &out->set_percent,
                          &out->keys,
                          &out->first_key,
                          &out->is_zipf,
                          &out->protocol,
                          &out->rate,
                          &out->batches_per_connection,
                          &out->milliseconds};
    read_numbers(count - 1, arguments + 1, fields, sizeof fields / sizeof *fields,
                 "usage: load PORT|PATH, followed by each field of struct workload");
    address = arguments[1];
}

int main(int count, char **arguments)
{
    static struct connection *connections;
    read_options(count, arguments);
    prepare_keys();
    size_t total = workload.connections;
    connections = allocate(total * sizeof *connections);
    idle = allocate(total * sizeof(struct connection *));
    poller = epoll_create1(0);
    for (size_t index = 0; index < total; index++) {
        batch_init(&connections[index].batch);
        connections[index].socket = connect_to_address(address, poller, &connections[index]);
    }
    if (workload.rate > 0)
        start_pace_timer();
    uint64_t start = clock_nanoseconds();
    for (size_t index = 0; index < total; index++)
        go_on(&connections[index], false);
    run();
    printf("{\"requests\": %llu, \"seconds\": %.6f, \"p50\": %.1f, \"p99\": %.1f}\n",
           (unsigned long long)latencies.count, (double)(clock_nanoseconds() - start) / 1e9,
           latencies_percentile(&latencies, 0.5), latencies_percentile(&latencies, 0.99));
    return 0;
}
