#include "simulator/kernel/network.h"

#include <errno.h>
#include <stdlib.h>

#include "simulator/kernel/chance.h"

#define LOOPBACK_DELAY (10 * MICROSECOND)
#define FIRST_RETRANSMISSION (200 * MILLISECOND)
/* Linux gives up on a closed socket's packets after about this long. */
#define ORPHAN_LIFETIME (100 * SECOND)
#define KEEP_ALIVE_IDLE (30 * SECOND)
#define SENDS_FOR_A_SPLIT 8
#define NO_HOST SIZE_MAX

enum packet_kind {
    PACKET_OPEN,
    PACKET_ACCEPT,
    PACKET_DATA,
    PACKET_END,
    PACKET_RESET,
    PACKET_WINDOW, /* The sender has made room in its input. */
};

struct packet {
    struct list node;
    enum packet_kind kind;
    uint64_t due;
    size_t length;
    char bytes[];
};

struct tcp_connection {
    struct socket ends[2];
    uint32_t address; /* That of the second end. */
    bool is_delivering;
};

static struct network_options options;
static struct chance chance;
static struct link *links;
static uint32_t *addresses;
static struct list *listenings; /* One list for each host. */

void network_init(const struct network_options *wanted)
{
    options = *wanted;
    chance = *CHANCE("network");
    links = allocate(options.hosts * options.hosts, sizeof *links);
    addresses = allocate(options.hosts, sizeof *addresses);
    listenings = allocate(options.hosts, sizeof *listenings);
    ARRAY_EACH (list, listenings, options.hosts)
        list_init(list);
}

void socket_note_lateness(const struct socket *socket, uint64_t lateness)
{
    if (options.sent_late != NULL && socket->is_connected)
        options.sent_late(socket->peer->host, lateness);
}

struct link *network_link(size_t from, size_t to)
{
    return &links[from * options.hosts + to];
}

void network_set_address(size_t host, uint32_t address)
{
    addresses[host] = address;
}

void network_listen(struct listening *listening)
{
    list_append(&listenings[listening->host], &listening->node);
}

void network_stop_listening(struct listening *listening)
{
    list_remove(&listening->node);
}

/* Sending */

static uint64_t travel_time(const struct socket *from)
{
    if (from->host == from->peer->host || from->peer->host == NO_HOST || from->host == NO_HOST)
        return LOOPBACK_DELAY;
    return chance_between(&chance, options.delay, 2 * options.delay) +
           network_link(from->host, from->peer->host)->delay;
}

static void send_packet(struct socket *from, enum packet_kind kind, struct slice bytes,
                        uint64_t delay)
{
    struct packet *packet = allocate(1, sizeof *packet + bytes.length);
    *packet = (struct packet){{0}, kind, time_now() + delay + travel_time(from), bytes.length};
    slice_put(packet->bytes, bytes);
    if (list_is_empty(&from->packets))
        alarm_set(&from->arrival, packet->due);
    list_append(&from->packets, &packet->node);
    from->undelivered += bytes.length;
}

static void send_signal(struct socket *from, enum packet_kind kind)
{
    send_packet(from, kind, SLICE(""), 0);
}

static void drop_packets(struct socket *socket)
{
    LIST_EACH (node, &socket->packets)
        free(CONTAINER_OF(node, struct packet, node));
    list_init(&socket->packets);
    alarm_cancel(&socket->arrival);
    socket->retransmission = socket->undelivered = 0;
}

static void free_if_over(struct tcp_connection *connection)
{
    ARRAY_EACH (end, connection->ends, 2) {
        if (connection->is_delivering || !end->is_closed || !list_is_empty(&end->packets))
            return;
    }
    free(connection);
}

size_t socket_room(const struct socket *socket)
{
    size_t used = socket->undelivered + bytes_length(&socket->peer->input);
    return socket->is_connected && used < options.buffer_size ? options.buffer_size - used : 0;
}

void socket_send(struct socket *socket, struct slice bytes, uint64_t delay)
{
    if (socket->error != 0 || bytes.length == 0)
        return;
    socket->bytes_sent += bytes.length;
    if (options.splits && bytes.length > 1 && chance_one_in(&chance, SENDS_FOR_A_SPLIT)) {
        size_t first = chance_between(&chance, 1, bytes.length - 1);
        send_packet(socket, PACKET_DATA, (struct slice){bytes.data, first}, delay);
        bytes = slice_after(bytes, first);
        delay += options.delay;
    }
    send_packet(socket, PACKET_DATA, bytes, delay);
}

void socket_consume(struct socket *socket, size_t count)
{
    bool was_full = socket->peer->is_connected && socket_room(socket->peer) == 0;
    bytes_consume(&socket->input, count);
    if (was_full && count > 0)
        send_signal(socket, PACKET_WINDOW);
}

void socket_shut(struct socket *socket)
{
    if (!socket->is_shut && socket->error == 0)
        send_signal(socket, PACKET_END);
    socket->is_shut = true;
}

void socket_close(struct socket *socket, enum close_kind kind)
{
    if (kind == CLOSE_IN_ORDER && socket->is_connected && bytes_length(&socket->input) == 0) {
        socket_shut(socket);
    } else {
        drop_packets(socket);
        if (kind != CLOSE_SILENTLY && socket->error == 0 && socket->peer->is_connected)
            send_signal(socket, PACKET_RESET);
    }
    alarm_cancel(&socket->keep_alive);
    bytes_free(&socket->input);
    socket->is_closed = true;
    socket->closed_at = time_now();
    free_if_over(socket->connection);
}

/* Receiving */

static void tell_owner(struct socket *socket)
{
    if (!socket->is_closed && socket->changed != NULL)
        socket->changed(socket);
}

static void take_reset(struct socket *socket)
{
    drop_packets(socket);
    socket->error = socket->is_connected ? ECONNRESET : ECONNREFUSED;
    tell_owner(socket);
}

static void take_opening(struct socket *socket)
{
    LIST_EACH (node, &listenings[socket->host]) {
        struct listening *listening = CONTAINER_OF(node, struct listening, node);
        if (listening->address == socket->connection->address) {
            socket->is_closed = false;
            socket->is_connected = true;
            send_signal(socket, PACKET_ACCEPT);
            listening->accepted(listening, socket);
            return;
        }
    }
    send_signal(socket, PACKET_RESET);
}

static void take(struct socket *socket, const struct packet *packet)
{
    if (packet->kind == PACKET_OPEN) {
        take_opening(socket);
    } else if (packet->kind == PACKET_RESET) {
        take_reset(socket);
    } else if (!socket->is_closed && socket->error == 0) {
        socket->is_connected = true;
        socket->has_ended |= packet->kind == PACKET_END;
        if (packet->length > 0) {
            bytes_append(&socket->input, (struct slice){packet->bytes, packet->length});
            socket->input_due = packet->due;
        }
        tell_owner(socket);
    } else if (packet->kind == PACKET_DATA || packet->kind == PACKET_ACCEPT) {
        drop_packets(socket);
        send_signal(socket, PACKET_RESET);
    }
}

static bool is_dropped(const struct socket *from)
{
    const struct tcp_connection *connection = from->connection;
    size_t far_host = connection->ends[1].host;
    return connection->address != LOOPBACK_ADDRESS &&
           (far_host == NO_HOST || addresses[far_host] != connection->address ||
            network_link(from->host, from->peer->host)->drops > 0);
}

/* A reset is sent only once. */
static void retransmit(struct socket *from, const struct packet *packet)
{
    if (packet->kind == PACKET_RESET ||
        (from->is_closed && time_now() - from->closed_at > ORPHAN_LIFETIME)) {
        drop_packets(from);
        return;
    }
    from->retransmission =
        MIN(MAX(2 * from->retransmission, FIRST_RETRANSMISSION), options.longest_retransmission);
    alarm_set(&from->arrival, time_now() + from->retransmission);
}

static void deliver(struct socket *from, struct packet *packet)
{
    bool was_full = from->is_connected && socket_room(from) == 0;
    list_remove(&packet->node);
    from->retransmission = 0;
    from->undelivered -= packet->length;
    if (!list_is_empty(&from->packets))
        alarm_set(&from->arrival, CONTAINER_OF(from->packets.next, struct packet, node)->due);
    take(from->peer, packet);
    free(packet);
    if (was_full)
        tell_owner(from);
}

static void on_keep_alive(struct alarm *alarm)
{
    take_reset(CONTAINER_OF(alarm, struct socket, keep_alive));
}

/* Only the sender hears of it. A peer that just waits finds out with its next keep-alive. */
static void refuse(struct socket *from, enum packet_kind kind)
{
    take_reset(from);
    if (kind != PACKET_RESET && from->peer->keeps_alive && !from->peer->is_closed) {
        from->peer->keep_alive.ring = on_keep_alive;
        alarm_set(&from->peer->keep_alive, time_now() + KEEP_ALIVE_IDLE);
    }
}

static void on_arrival(struct alarm *alarm)
{
    struct socket *from = CONTAINER_OF(alarm, struct socket, arrival);
    struct packet *packet = CONTAINER_OF(from->packets.next, struct packet, node);
    struct tcp_connection *connection = from->connection;
    connection->is_delivering = true;
    if (is_dropped(from))
        retransmit(from, packet);
    else if (network_link(from->host, from->peer->host)->refusals > 0)
        refuse(from, packet->kind);
    else
        deliver(from, packet);
    connection->is_delivering = false;
    free_if_over(connection);
}

struct socket *network_connect(size_t host, uint32_t address)
{
    size_t far_host = address == LOOPBACK_ADDRESS ? host : NO_HOST;
    for (size_t index = 0; far_host == NO_HOST && index < options.hosts; index++)
        far_host = addresses[index] == address ? index : NO_HOST;
    struct tcp_connection *connection = allocate(1, sizeof *connection);
    connection->address = address;
    for (size_t side = 0; side < 2; side++) {
        struct socket *end = &connection->ends[side];
        *end = (struct socket){.host = side == 0 ? host : far_host,
                               .peer = &connection->ends[1 - side],
                               .connection = connection,
                               .arrival.ring = on_arrival,
                               .is_closed = side == 1};
        list_init(&end->packets);
    }
    send_signal(connection->ends, PACKET_OPEN);
    return connection->ends;
}
