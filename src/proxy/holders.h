/*
 * The servers that have to do with one key, in the order in which to look for its item:
 *
 *     its preference list, up to the R-th live server     replicas, and then their stand-ins
 *     the same for each other layout                      leftovers
 *
 * The first live one that is no leftover is the *primary*. Safe on any thread.
 */
#pragma once

#include "proxy/topology.h"

#define MOST_HOLDERS 32

enum role {
    ROLE_REPLICA,  /* one of the first R */
    ROLE_STAND_IN, /* for a server before it that is down */
    ROLE_LEFTOVER, /* only another layout puts the key there */
};

struct holder {
    struct server *server; /* borrowed from the topology */
    uint8_t role;
    uint8_t former_replica; /* in how many former layouts it is one */
    bool is_former;         /* a former layout may have put the key there */
    bool is_live;
    bool is_suspect; /* a stand-in whose copy may be one that no hint recorded */
};

struct holders {
    const struct pool_config *pool;
    struct holder *primary;      /* NULL if there is none */
    struct server *next_primary; /* under the announced layout; or NULL */
    bool is_degraded;            /* a replica is down, or the pool is empty */
    bool is_elsewhere;           /* another layout has a server that is no replica now */
    size_t count;
    struct holder list[MOST_HOLDERS];
};

#define HOLDERS_EACH(holder, holders)                   \
    for (const struct holder *holder = (holders)->list; \
         holder < (holders)->list + (holders)->count; holder++)

void holders_find(struct holders *holders, const struct topology *topology, struct slice key);

/* The address of the key's primary, borrowed from the topology; NULL if it has none. */
const char *holders_primary_name(const struct topology *topology, struct slice key);

/* NULL if `server` is not among them. */
struct holder *holders_get(struct holders *holders, const struct server *server);

/* Whether some former layout lacks the replica, so that it needs a copy. */
static inline bool holder_is_newcomer(const struct holder *holder, const struct topology *topology)
{
    return holder->role == ROLE_REPLICA && holder->former_replica < topology->others.former_count;
}

/* Whether a leftover is only another name for a server that must keep the key. */
bool holders_is_alias(const struct holders *holders, const struct holder *leftover);
