/*
 * The servers that have to do with one key, in the order in which to look for its item:
 *
 *     its preference list, up to the R-th live server     replicas, and then their stand-ins
 *     the same for each other layout                      leftovers
 *
 * The first live one that is no leftover is the *primary*. Failover, replication, read repair and
 * migration are all rules over this list.
 */
#pragma once

#include "proxy/topology.h"

#define MOST_HOLDERS 128

struct worker;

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
    bool is_suspect;      /* a stand-in whose copy may be one that no hint recorded */
    bool may_be_outdated; /* the key does not belong there, and the server has a leftover mark */
    bool has_refused;     /* these two are for a turn */
    uint16_t unanswered;
};

struct holders {
    const struct pool_config *pool;
    struct holder *primary;      /* NULL if there is none */
    struct server *next_primary; /* under the announced layout; or NULL */
    bool is_degraded;            /* a replica is down, or the pool is empty */
    bool is_elsewhere;           /* another layout has a server that is no replica now */
    bool doubts_stand_ins;
    size_t count;
    struct holder list[MOST_HOLDERS];
};

#define HOLDERS_EACH(holder, holders)                   \
    for (const struct holder *holder = (holders)->list; \
         holder < (holders)->list + (holders)->count; holder++)

/* By the states that `worker` goes by, which may change its epoch. On other threads, pass NULL. */
void holders_find(struct holders *holders, const struct topology *topology, struct slice key,
                  struct worker *worker);

/* The same, for a write: those that are down cannot return until holders_unpin(). */
void holders_pin(struct holders *holders, const struct topology *topology, struct slice key,
                 struct worker *worker);
void holders_unpin(const struct holders *holders);

/* After a write, with them pinned: leaves a hint with each that is down. */
void holders_leave_hints(const struct holders *holders, struct slice key);

/* How many bytes of it are in use. */
static inline size_t holders_size(const struct holders *holders)
{
    return offsetof(struct holders, list) + holders->count * sizeof *holders->list;
}

/* `to` needs only holders_size() bytes. */
void holders_copy(struct holders *to, const struct holders *from);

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
