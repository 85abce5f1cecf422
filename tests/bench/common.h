/* What the load generators share. */
#pragma once

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/decimal.h"

#define KEY_LENGTH 16
#define LATENCY_BUCKETS 10000000 /* of 0.1 microseconds */
#define STALL_MS 10000

struct latencies {
    uint32_t buckets[LATENCY_BUCKETS];
    uint64_t count;
};

static inline _Noreturn void die(const char *why)
{
    fprintf(stderr, "load: %s (%m)\n", why);
    exit(1);
}

static inline uint64_t random_below(uint64_t bound)
{
    static uint64_t state = 0x9e3779b97f4a7c15;
    state ^= state << 13;
    state ^= state >> 7;
    state ^= state << 17;
    return bound > 0 ? (state >> 16) % bound : 0;
}

static inline char *put_key(char *out, uint64_t key)
{
    slice_put(out, SLICE("key:000000000000"));
    for (char *digit = out + KEY_LENGTH; key > 0; key /= 10)
        *--digit = (char)('0' + key % 10);
    return out + KEY_LENGTH;
}

static inline void latencies_add(struct latencies *latencies, uint64_t nanoseconds)
{
    latencies
        ->buckets[nanoseconds / 100 < LATENCY_BUCKETS ? nanoseconds / 100 : LATENCY_BUCKETS - 1]++;
    latencies->count++;
}

/* In microseconds. */
static inline double latencies_percentile(const struct latencies *latencies, double fraction)
{
    size_t bucket = 0;
    for (uint64_t seen = latencies->buckets[0]; (double)seen < fraction * (double)latencies->count;)
        seen += latencies->buckets[++bucket];
    return (double)bucket / 10;
}

/* A blocking socket, which `poller` reports with `context`. */
static inline int connect_to(uint64_t port, int poller, void *context)
{
    int descriptor = socket(AF_INET, SOCK_STREAM, 0);
    struct sockaddr_in address = {AF_INET, htons((uint16_t)port), {htonl(INADDR_LOOPBACK)}};
    struct epoll_event event = {EPOLLIN, {context}};
    int on = 1;
    if (setsockopt(descriptor, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) < 0 ||
        connect(descriptor, (struct sockaddr *)&address, sizeof address) < 0 ||
        epoll_ctl(poller, EPOLL_CTL_ADD, descriptor, &event) < 0)
        die("cannot connect");
    return descriptor;
}

/* The same for a port in decimal, or the path of a Unix socket. */
static inline int connect_to_address(const char *text, int poller, void *context)
{
    uint64_t port;
    if (decimal_parse(slice_of(text), &port))
        return connect_to(port, poller, context);
    int descriptor = socket(AF_UNIX, SOCK_STREAM, 0);
    struct sockaddr_un address = {AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s", text);
    if (connect(descriptor, (struct sockaddr *)&address, sizeof address) < 0 ||
        epoll_ctl(poller, EPOLL_CTL_ADD, descriptor, &(struct epoll_event){EPOLLIN, {context}}) < 0)
        die("cannot connect");
    return descriptor;
}

static inline void read_numbers(int count, char **arguments, uint64_t *const *fields,
                                int field_count, const char *usage)
{
    for (int index = 0; index < field_count; index++) {
        if (count != field_count + 1 ||
            !decimal_parse(slice_of(arguments[index + 1]), fields[index]))
            die(usage);
    }
}
