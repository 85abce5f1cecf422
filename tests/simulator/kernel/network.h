/*
 * TCP between numbered hosts. What is sent arrives in order, after the link's delay. While a link
 * drops packets they are sent again, at growing intervals, also after the sender has closed.
 *
 * Whoever has connected or accepted a socket owns it, until socket_close().
 */
#pragma once

#include "base/list.h"
#include "simulator/kernel/bytes.h"
#include "simulator/kernel/time.h"

/* Addresses are IPv4, in the host's byte order. Ports do not matter: a host has one service. */
#define LOOPBACK_ADDRESS 0x7f000001

struct network_options {
    size_t hosts;
    uint64_t delay; /* A packet takes between this and twice as long. */
    size_t buffer_size;
    uint64_t longest_retransmission;
    bool splits; /* What is sent at once may arrive in two parts. */
    /* It is told how long a sender was paused within its call. It may be NULL. */
    void (*sent_late)(size_t to, uint64_t lateness);
};

/* One direction between two hosts. Faults raise the fields, and lower them as they end. */
struct link {
    unsigned drops;
    unsigned refusals; /* A packet is answered with a reset. */
    uint64_t delay;
};

struct socket {
    size_t host;
    struct bytes input; /* The owner reads it, and then calls socket_consume(). */
    uint64_t input_due; /* When the last of that would have come over a link that drops nothing. */
    bool is_connected;
    bool has_ended; /* The peer will send no more. */
    int error;      /* ECONNREFUSED, ECONNRESET or 0. */
    bool keeps_alive;
    size_t undelivered;
    uint64_t bytes_sent;
    void (*changed)(struct socket *socket); /* It is called from an alarm, and may close it. */
    void *owner;

    struct socket *peer; /* The rest is the network's own. */
    struct tcp_connection *connection;
    struct list packets;
    struct alarm arrival;
    struct alarm keep_alive;
    uint64_t retransmission;
    uint64_t closed_at;
    bool is_closed;
    bool is_shut;
};

/* Its owner fills it in, and keeps it while it listens. */
struct listening {
    struct list node;
    size_t host;
    uint32_t address;
    void (*accepted)(struct listening *listening, struct socket *socket);
};

enum close_kind {
    CLOSE_IN_ORDER, /* As in Linux, this is a reset too if some input is unread. */
    CLOSE_WITH_RESET,
    CLOSE_SILENTLY, /* The host has lost its memory, and answers the next packet with a reset. */
};

void network_init(const struct network_options *options);
struct link *network_link(size_t from, size_t to);

/* A host has one address besides loopback. Packets for an address that none has are dropped. */
void network_set_address(size_t host, uint32_t address);

void network_listen(struct listening *listening);
void network_stop_listening(struct listening *listening);

struct socket *network_connect(size_t host, uint32_t address);

/* Returns how many bytes can be sent now. */
size_t socket_room(const struct socket *socket);

/* It takes everything, room or not. It arrives no sooner than after `delay`. */
void socket_send(struct socket *socket, struct slice bytes, uint64_t delay);
void socket_note_lateness(const struct socket *socket, uint64_t lateness);
void socket_consume(struct socket *socket, size_t count);
void socket_shut(struct socket *socket);
void socket_close(struct socket *socket, enum close_kind kind);

static inline bool socket_is_readable(const struct socket *socket)
{
    return bytes_length(&socket->input) > 0 || socket->has_ended || socket->error != 0;
}
