#include "cluster/call.h"

#include "protocol/login.h"

static bool log_in(struct dialogue *dialogue, const char *credentials)
{
    enum login_stage stage = LOGIN_ASKING;
    for (struct slice line; stage == LOGIN_ASKING || stage == LOGIN_SENT;
         stage = login_advance(stage, line, &dialogue->problem)) {
        if (!dialogue_say(dialogue, "%s",
                          stage == LOGIN_ASKING ? LOGIN_QUESTION
                                                : login_request(credentials).text) ||
            !dialogue_hear(dialogue, &line))
            return false;
    }
    return stage != LOGIN_FAILED;
}

bool call_server(struct dialogue *dialogue, struct server *server, uint64_t timeout,
                 const _Atomic bool *cancelled)
{
    struct approach approach = server_approach(server);
    const char *credentials = approach_credentials(&approach);
    bool is_open =
        dialogue_open(dialogue, &approach.endpoint, approach_tls(&approach), timeout, cancelled) &&
        (credentials == NULL || log_in(dialogue, credentials));
    access_release(approach.access);
    return is_open;
}
