#include "backend/line_login.h"

#include "protocol/login.h"

static bool log_in(struct line_stream *lines, const char *credentials)
{
    enum login_stage stage = LOGIN_ASKING;
    for (struct slice line; stage == LOGIN_ASKING || stage == LOGIN_SENT;
         stage = login_advance(stage, line, &lines->problem)) {
        if (!line_stream_printf(lines, "%s",
                                stage == LOGIN_ASKING ? LOGIN_QUESTION
                                                      : login_request(credentials).text) ||
            !line_stream_read(lines, &line))
            return false;
    }
    return stage != LOGIN_FAILED;
}

bool line_login_open(struct line_stream *lines, const struct connect_options *options,
                     uint64_t timeout, bool (*keeps_waiting)(void *context), void *context)
{
    const char *credentials = connect_options_credentials(options);
    bool is_open =
        line_stream_open(lines, &options->endpoint, connect_options_tls(options), timeout);
    lines->keeps_waiting = keeps_waiting;
    lines->context = context;
    return is_open && (credentials == NULL || log_in(lines, credentials));
}
