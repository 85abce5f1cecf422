/*
 * The result of looking one name up, as discovery/lookup.h and its helpers pass it on. Whoever has
 * it owns `servers`.
 */
#pragma once

#include "base/memory.h"
#include "config/config.h"

struct answer {
    struct discovered_server *servers;
    size_t count; /* It is 0 if the lookup has failed. */
    uint64_t version;
    bool has_used_tcp;
    bool is_bypassed;       /* A node answered, since the endpoint had that problem. */
    struct problem problem; /* It says why there are no servers. */
};

static inline void answer_add(struct answer *answer, struct address address, struct endpoint given)
{
    answer->servers = memory_resize(answer->servers, answer->count + 1, sizeof *answer->servers);
    answer->servers[answer->count++] = (struct discovered_server){address, given};
}
