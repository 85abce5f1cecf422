#include "protocol/login.h"

#include <stdio.h>

#include "base/log.h"

enum login_stage login_advance(enum login_stage stage, struct slice line, struct problem *problem)
{
    if (stage == LOGIN_SENT && slice_equal(line, SLICE("STORED")))
        return LOGIN_DONE;
    if (stage == LOGIN_ASKING && slice_equal(line, SLICE("CLIENT_ERROR unauthenticated")))
        return LOGIN_SENT;
    if (stage == LOGIN_ASKING && slice_starts_with(line, SLICE("VERSION ")))
        return LOGIN_NEEDLESS;
    /* The server's reply to the login is left out, as it could repeat the password. */
    if (stage == LOGIN_SENT)
        problem_set(problem, "it refused the user and password of auth_file");
    else
        problem_set(problem, "it answered version with \"%s\"", log_escape(line).text);
    return LOGIN_FAILED;
}

bool login_is_demanded(struct slice line)
{
    return slice_starts_with(line, SLICE("CLIENT_ERROR ")) &&
           memmem(line.data, line.length, "authenticat", 11) != NULL;
}

struct login_request login_request(const char *credentials)
{
    struct login_request request;
    snprintf(request.text, sizeof request.text, "set auth 0 0 %zu\r\n%s\r\n", strlen(credentials),
             credentials);
    return request;
}
