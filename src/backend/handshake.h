/*
 * What each new server connection does before it sends a request: it asks for the version, logs in
 * if the server demands that, and finds out what the server can do (protocol/probe.h). A server
 * cannot restart under an open connection, so the findings hold for as long as that lasts. It runs
 * on the connection's thread, and borrows its stream and server.
 *
 *     LOGGING_IN <--> GREETING --> PROBING --> DONE
 */
#pragma once

#include "cluster/server.h"
#include "net/stream.h"
#include "protocol/probe.h"

enum handshake_stage {
    HANDSHAKE_GREETING,
    HANDSHAKE_LOGGING_IN,
    HANDSHAKE_PROBING,
    HANDSHAKE_DONE,
};

/* Start from zero, with the first four fields set. */
struct handshake {
    struct server *server;
    struct stream *stream;
    bool skips_probes;  /* The connection will send only commands that every release knows. */
    bool reuses_probes; /* It believes what earlier probes found, if the version is the same. */
    bool has_logged_in;
    bool has_padded; /* See handshake_insist(). The greeting is still unanswered. */
    enum handshake_stage stage;
    uint32_t options_version; /* The server's, when the connection was made. */
    struct probe probe;
    unsigned closed_rounds;  /* A bit for each round of probes on which the server closed once. */
    unsigned skipped_rounds; /* A bit for each on which it closed twice. */
};

enum handshake_status {
    HANDSHAKE_WAITS,
    HANDSHAKE_ADVANCED, /* The handshake has finished, or has queued more output. */
    HANDSHAKE_FAILED,
};

/* Connects the closed stream and queues the greeting. Returns false, with errno set, on failure. */
bool handshake_begin(struct handshake *handshake, event_callback_fn on_readable,
                     event_callback_fn on_writable, void *context);

/* Takes the lines that the stream has read. `problem` is set on failure. */
enum handshake_status handshake_continue(struct handshake *handshake, struct problem *problem);

/*
 * Call while the server is slow. One that speaks only the binary protocol waits for a whole header,
 * and then closes the connection. So this fills an unanswered greeting up to that length, once.
 * That costs any other server a round trip, so one that is in service is spared. Returns whether it
 * has queued output.
 */
bool handshake_insist(struct handshake *handshake);

/* Call when the server has closed the connection. */
static inline bool handshake_suspects_binary(const struct handshake *handshake)
{
    return handshake->has_padded && handshake->stream->bytes_read == 0;
}

/* Call when the connection is lost. If a probe may be to blame, another connection is worth it. */
bool handshake_blames_probe(struct handshake *handshake);

/* Whether the server's address or credentials have changed since the connection was made. */
static inline bool handshake_is_outdated(const struct handshake *handshake)
{
    return handshake->options_version != handshake->server->options_version;
}

static inline void handshake_reset(struct handshake *handshake)
{
    *handshake = (struct handshake){handshake->server, handshake->stream, handshake->skips_probes,
                                    handshake->reuses_probes};
}
