#include "backend/handshake.h"

#include <errno.h>

#include "base/log.h"
#include "net/socket.h"
#include "protocol/binary.h"
#include "protocol/command.h"
#include "protocol/login.h"

#define MOST_LINES_IN_ANSWER 1000

bool handshake_begin(struct handshake *handshake, event_callback_fn on_readable,
                     event_callback_fn on_writable, void *context)
{
    handshake->stage = HANDSHAKE_GREETING;
    handshake->has_logged_in = false;
    handshake->has_padded = false;
    handshake->options_version = handshake->server->options_version;
    struct connect_options options = server_connect_options(handshake->server);
    int descriptor = socket_connect(&options.endpoint), error = errno;
    if (descriptor >= 0) {
        /* The kernel would go on sending a killed proxy's writes, over newer values. */
        socket_reset_on_close(descriptor);
        stream_open(handshake->stream, descriptor, connect_options_tls(&options), on_readable,
                    on_writable, context);
        stream_queue(handshake->stream, SLICE(LOGIN_QUESTION));
    }
    access_release(options.access);
    errno = error;
    return descriptor >= 0;
}

static bool is_as_known(const struct handshake *handshake)
{
    return server_is_known(handshake->server) &&
           strcmp(server_release_of(handshake->server).version, handshake->probe.release.version) ==
               0;
}

static void ask_next_round(struct handshake *handshake)
{
    char text[PROBE_TEXT_LIMIT];
    const char *end = probe_ask(&handshake->probe, text);
    stream_queue(handshake->stream, slice_between(text, end));
    if (end > text)
        return;
    handshake->stage = HANDSHAKE_DONE;
    /* If it has answered every round before, the network has closed those connections. */
    if (handshake->skipped_rounds != 0 && is_as_known(handshake))
        handshake->probe.release = server_release_of(handshake->server);
    handshake->closed_rounds = handshake->skipped_rounds = 0;
    server_set_release(handshake->server, &handshake->probe.release);
}

static void begin_probing(struct handshake *handshake, struct slice version)
{
    struct release *release = &handshake->probe.release;
    probe_begin(&handshake->probe, version, handshake->skipped_rounds);
    bool reuses = handshake->reuses_probes && is_as_known(handshake);
    *release = reuses ? server_release_of(handshake->server) : *release;
    handshake->stage = reuses || handshake->skips_probes ? HANDSHAKE_DONE : HANDSHAKE_PROBING;
    if (handshake->stage == HANDSHAKE_PROBING)
        ask_next_round(handshake);
}

static bool read_greeting(struct handshake *handshake, struct slice line, const char *credentials,
                          struct problem *problem)
{
    if (credentials == NULL && login_is_demanded(line))
        return problem_set(problem, LOGIN_LACKING ": \"%s\"", log_escape(line).text);
    enum login_stage stage = login_advance(LOGIN_ASKING, line, problem);
    if (stage == LOGIN_SENT && handshake->has_logged_in)
        return problem_set(problem, "it still demands a login after accepting one");
    if (stage == LOGIN_SENT) {
        handshake->stage = HANDSHAKE_LOGGING_IN;
        /* New credentials may be meant only for a connection that is secured in a new way. */
        if (!handshake_is_outdated(handshake))
            stream_queue(handshake->stream, slice_of(login_request(credentials).text));
    } else if (stage == LOGIN_NEEDLESS) {
        if (credentials != NULL && !handshake->has_logged_in &&
            !atomic_exchange(&handshake->server->is_known_open, true))
            log_warning("server %s asks for no password, so it is used without one",
                        handshake->server->address.text);
        begin_probing(handshake, slice_after(line, sizeof "VERSION"));
    }
    return stage != LOGIN_FAILED;
}

static enum handshake_status read_line(struct handshake *handshake, struct slice line,
                                       struct problem *problem)
{
    if (handshake->has_padded) {
        handshake->has_padded = false;
        stream_queue(handshake->stream, SLICE("\r\n"));
        return HANDSHAKE_ADVANCED;
    }
    if (handshake->stage == HANDSHAKE_GREETING) {
        struct connect_options options = server_connect_options(handshake->server);
        bool goes_on =
            read_greeting(handshake, line, connect_options_credentials(&options), problem);
        access_release(options.access);
        return goes_on ? HANDSHAKE_ADVANCED : HANDSHAKE_FAILED;
    }
    if (handshake->stage == HANDSHAKE_LOGGING_IN) {
        if (login_advance(LOGIN_SENT, line, problem) == LOGIN_FAILED)
            return HANDSHAKE_FAILED;
        handshake->stage = HANDSHAKE_GREETING;
        handshake->has_logged_in = true;
        stream_queue(handshake->stream, SLICE(LOGIN_QUESTION));
        return HANDSHAKE_ADVANCED;
    }
    if (probe_read_line(&handshake->probe, line)) {
        ask_next_round(handshake);
        return HANDSHAKE_ADVANCED;
    }
    if (handshake->probe.lines <= MOST_LINES_IN_ANSWER)
        return HANDSHAKE_WAITS;
    problem_set(problem, "it gave an endless answer to a probe");
    return HANDSHAKE_FAILED;
}

enum handshake_status handshake_continue(struct handshake *handshake, struct problem *problem)
{
    enum handshake_status status = HANDSHAKE_WAITS;
    while (status == HANDSHAKE_WAITS) {
        struct slice input = buffer_contents(&handshake->stream->input);
        const char *line_end = memmem(input.data, input.length, "\r\n", 2);
        if (line_end == NULL && input.length < COMMAND_LINE_LIMIT)
            break;
        if (line_end == NULL) {
            problem_set(problem, "it sent an endless line");
            return HANDSHAKE_FAILED;
        }
        struct slice line = slice_between(input.data, line_end);
        buffer_consume(&handshake->stream->input, line.length + 2);
        status = read_line(handshake, line, problem);
    }
    return status;
}

/* The padding has no line end yet, since memcached -Y gives one answer to all that it reads at
 * once. */
bool handshake_insist(struct handshake *handshake)
{
    static const char padding[] = "version        ";
    _Static_assert(sizeof LOGIN_QUESTION + sizeof padding - 2 == BINARY_HEADER_LENGTH, "a header");
    struct stream *stream = handshake->stream;
    struct server *server = handshake->server;
    if (stream->bytes_read > 0 || stream->bytes_written == 0 || handshake->has_padded ||
        (server_is_known(server) && server_state_takes_requests(server->state)))
        return false;
    stream_queue(stream, slice_of(padding));
    handshake->has_padded = true;
    return true;
}

/* One such loss may be chance, as when the server is restarting. */
bool handshake_blames_probe(struct handshake *handshake)
{
    if (handshake->stage != HANDSHAKE_PROBING)
        return false;
    unsigned round = 1U << probe_round(&handshake->probe);
    handshake->skipped_rounds |= handshake->closed_rounds & round;
    handshake->closed_rounds |= round;
    return true;
}
