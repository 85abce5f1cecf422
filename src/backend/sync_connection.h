/*
 * A server connection for a thread that runs no loop of its own and waits for each answer, as the
 * mover does. It sends the same messages over the same kind of connection as any other thread, and
 * runs a private loop while it waits. Its owner must not move it, and must keep its server alive.
 */
#pragma once

#include "backend/connection.h"

struct sync_connection {
    struct loop loop;
    _Atomic ptrdiff_t buffer_bytes;
    struct connection connection;
    uint64_t timeout;
    const _Atomic bool *cancelled; /* Another thread sets this to end a wait early. */
    uint64_t round_trip;           /* The milliseconds of the last wait that had messages. */
    bool has_failed;
    struct problem problem; /* Why the last wait failed. */
};

/* It sends no probes, so it suits classic commands only. On failure too it must be closed. */
bool sync_open(struct sync_connection *sync, struct server *server, uint64_t timeout,
               const _Atomic bool *cancelled);
void sync_close(struct sync_connection *sync);

/* Queues one of the proxy's own messages, made from `sync->loop.blocks`. */
void sync_send(struct sync_connection *sync, struct message *message, message_callback *done,
               void *context);

/* Waits until every message has finished. Returns false if some were lost. */
bool sync_wait(struct sync_connection *sync);
