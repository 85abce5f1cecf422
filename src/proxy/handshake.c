#include "proxy/handshake.h"

#include <errno.h>

#include "base/log.h"
#include "net/socket.h"
#include "protocol/command.h"
#include "protocol/login.h"

#define MOST_LINES_IN_ANSWER 1000

bool handshake_begin(struct handshake *handshake, struct server *server, struct stream *stream,
                     event_callback_fn on_readable, event_callback_fn on_writable, void *context)
{
    handshake->stage = HANDSHAKE_GREETING;
    handshake->has_logged_in = false;
    handshake->moves = server->moves;
    struct approach approach = server_approach(server);
    int descriptor = socket_connect(&approach.endpoint), error = errno;
    if (descriptor >= 0) {
        stream_open(stream, descriptor, approach_tls(&approach), on_readable, on_writable, context);
        stream_queue(stream, SLICE(LOGIN_QUESTION));
    }
    access_release(approach.access);
    errno = error;
    return descriptor >= 0;
}

static void ask_next_round(struct handshake *handshake, struct server *server,
                           struct stream *stream)
{
    char text[PROBE_TEXT_LIMIT];
    const char *end = probe_ask(&handshake->probe, text);
    stream_queue(stream, slice_between(text, end));
    if (end > text)
        return;
    handshake->stage = HANDSHAKE_DONE;
    handshake->closed_rounds = handshake->skipped_rounds = 0;
    server_set_release(server, &handshake->probe.release);
}

static bool hear_greeting(struct handshake *handshake, struct server *server, struct stream *stream,
                          struct slice line, const char *credentials, struct problem *problem)
{
    if (credentials == NULL && login_is_demanded(line))
        return problem_set(problem, LOGIN_LACKING ": \"%s\"", log_escape(line).text);
    enum login_stage stage = login_advance(LOGIN_ASKING, line, problem);
    if (stage == LOGIN_SENT && handshake->has_logged_in)
        return problem_set(problem, "it still demands a login after accepting one");
    if (stage == LOGIN_SENT) {
        handshake->stage = HANDSHAKE_LOGGING_IN;
        /* New credentials may be meant only for a connection that is secured in a new way. */
        if (handshake->moves == server->moves)
            stream_queue(stream, slice_of(login_request(credentials).text));
    } else if (stage == LOGIN_NEEDLESS) {
        if (credentials != NULL && !handshake->has_logged_in &&
            !atomic_exchange(&server->is_known_open, true))
            log_warning("server %s asks for no password, so it is used without one",
                        server->address.text);
        handshake->stage = HANDSHAKE_PROBING;
        probe_begin(&handshake->probe, slice_after(line, sizeof "VERSION"),
                    handshake->skipped_rounds);
        ask_next_round(handshake, server, stream);
    }
    return stage != LOGIN_FAILED;
}

static enum handshake_status hear(struct handshake *handshake, struct server *server,
                                  struct stream *stream, struct slice line, struct problem *problem)
{
    if (handshake->stage == HANDSHAKE_GREETING) {
        struct approach approach = server_approach(server);
        bool goes_on = hear_greeting(handshake, server, stream, line,
                                     approach_credentials(&approach), problem);
        access_release(approach.access);
        return goes_on ? HANDSHAKE_ADVANCED : HANDSHAKE_FAILED;
    }
    if (handshake->stage == HANDSHAKE_LOGGING_IN) {
        if (login_advance(LOGIN_SENT, line, problem) == LOGIN_FAILED)
            return HANDSHAKE_FAILED;
        handshake->stage = HANDSHAKE_GREETING;
        handshake->has_logged_in = true;
        stream_queue(stream, SLICE(LOGIN_QUESTION));
        return HANDSHAKE_ADVANCED;
    }
    if (probe_hear(&handshake->probe, line)) {
        ask_next_round(handshake, server, stream);
        return HANDSHAKE_ADVANCED;
    }
    if (handshake->probe.lines <= MOST_LINES_IN_ANSWER)
        return HANDSHAKE_WAITS;
    problem_set(problem, "it gave an endless answer to a probe");
    return HANDSHAKE_FAILED;
}

enum handshake_status handshake_continue(struct handshake *handshake, struct server *server,
                                         struct stream *stream, struct problem *problem)
{
    enum handshake_status status = HANDSHAKE_WAITS;
    while (status == HANDSHAKE_WAITS) {
        struct slice input = buffer_contents(&stream->input);
        const char *line_end = memmem(input.data, input.length, "\r\n", 2);
        if (line_end == NULL && input.length < COMMAND_LINE_LIMIT)
            break;
        if (line_end == NULL) {
            problem_set(problem, "it sent an endless line");
            return HANDSHAKE_FAILED;
        }
        struct slice line = slice_between(input.data, line_end);
        buffer_consume(&stream->input, line.length + 2);
        status = hear(handshake, server, stream, line, problem);
    }
    return status;
}

/* Once may be chance, as when the server is restarting. */
bool handshake_blames_probe(struct handshake *handshake)
{
    if (handshake->stage != HANDSHAKE_PROBING)
        return false;
    unsigned round = 1U << probe_round(&handshake->probe);
    handshake->skipped_rounds |= handshake->closed_rounds & round;
    handshake->closed_rounds |= round;
    return true;
}
