/* Opens a blocking connection to a server, secured and logged in like any other. */
#pragma once

#include "net/dialogue.h"
#include "proxy/server.h"

/* As dialogue_open(). */
bool call_server(struct dialogue *dialogue, struct server *server, uint64_t timeout,
                 const _Atomic bool *cancelled);
