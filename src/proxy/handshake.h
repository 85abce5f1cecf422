/*
 * What a link does on each new connection before it sends a request: it asks for the version, logs
 * in if the server demands that, and finds out what the server can do (protocol/probe.h). A server
 * cannot restart under an open connection, so the findings hold for as long as that lasts.
 *
 *     GREETING -> PROBING -> DONE
 *       |   ^
 *       v   |
 *     LOGGING_IN
 *
 * It runs on the link's thread, and borrows the link's stream and server.
 */
#pragma once

#include "net/stream.h"
#include "protocol/probe.h"
#include "proxy/server.h"

enum handshake_stage {
    HANDSHAKE_GREETING,
    HANDSHAKE_LOGGING_IN,
    HANDSHAKE_PROBING,
    HANDSHAKE_DONE,
};

/* Start from zero. */
struct handshake {
    enum handshake_stage stage;
    struct probe probe;
    uint32_t
        moves; /* the server's count of changes to its approach, when the connection was made */
    bool has_logged_in;
    /* These outlast a connection. Each has one bit for each round of probes. */
    unsigned closed_rounds; /* the server has closed a connection on them once */
    unsigned skipped_rounds;
};

enum handshake_status {
    HANDSHAKE_WAITS,
    HANDSHAKE_ADVANCED, /* it has finished, or has queued more output */
    HANDSHAKE_FAILED,
};

/* Connects the closed `stream`, and queues the greeting. False, with errno set, if that fails. */
bool handshake_begin(struct handshake *handshake, struct server *server, struct stream *stream,
                     event_callback_fn on_readable, event_callback_fn on_writable, void *context);

/* Takes the lines that the stream has read. `problem` is set on failure. */
enum handshake_status handshake_continue(struct handshake *handshake, struct server *server,
                                         struct stream *stream, struct problem *problem);

/* Call when the connection is lost. True if a probe may be to blame, so that another is worth it.
 */
bool handshake_blames_probe(struct handshake *handshake);

/* Whether the server has answered `version` on this connection. */
static inline bool handshake_is_greeted(const struct handshake *handshake)
{
    return handshake->stage >= HANDSHAKE_PROBING;
}
