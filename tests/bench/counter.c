/*
 * Clients of four proxies add one to the same key, each as soon as it has its last answer. Prints
 * one line of JSON; exits 1 unless the highest answer is the number of answers.
 */
#include "common.h"

#define PROXIES 4
#define INCR "incr counter 1\r\n"

struct connection {
    int socket;
    uint64_t sent_at;
};

static struct latencies latencies;
static uint64_t highest, longest_wait;

static void send_incr(struct connection *connection)
{
    connection->sent_at = clock_nanoseconds();
    if (write(connection->socket, INCR, strlen(INCR)) != (ssize_t)strlen(INCR))
        die("cannot send");
}

static void take_answer(const struct connection *connection)
{
    char answer[64];
    uint64_t count;
    ssize_t length = read(connection->socket, answer, sizeof answer);
    if (length < 3 || !decimal_parse((struct slice){answer, (size_t)length - 2}, &count))
        die("the answer is no number");
    uint64_t wait = clock_nanoseconds() - connection->sent_at;
    latencies_add(&latencies, wait);
    longest_wait = MAX(longest_wait, wait);
    highest = MAX(highest, count);
}

int main(int count, char **arguments)
{
    uint64_t ports[PROXIES], clients, milliseconds;
    read_numbers(count, arguments,
                 (uint64_t *[]){ports, ports + 1, ports + 2, ports + 3, &clients, &milliseconds},
                 PROXIES + 2, "usage: counter PORT PORT PORT PORT CLIENTS MILLISECONDS");
    int poller = epoll_create1(0);
    struct connection *connections = calloc(clients, sizeof *connections);
    for (size_t index = 0; index < clients; index++)
        connections[index].socket = connect_to(ports[index % PROXIES], poller, &connections[index]);
    uint64_t start = clock_milliseconds();
    ARRAY_EACH (connection, connections, clients)
        send_incr(connection);
    for (uint64_t busy = clients; busy > 0;) {
        struct epoll_event event;
        if (epoll_wait(poller, &event, 1, STALL_MS) != 1)
            die("no answer");
        take_answer(event.data.ptr);
        if (clock_milliseconds() - start < milliseconds)
            send_incr(event.data.ptr);
        else
            busy--;
    }
    free(connections);
    if (highest != latencies.count)
        die("the count is wrong");
    printf("{\"rate\": %.0f, \"p50\": %.1f, \"p99\": %.1f, \"longest\": %.1f}\n",
           1000 * (double)highest / (double)(clock_milliseconds() - start),
           latencies_percentile(&latencies, 0.5), latencies_percentile(&latencies, 0.99),
           (double)longest_wait / 1000);
    return 0;
}
