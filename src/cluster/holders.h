/*
 * The *holders* of a key are the servers that may have its item, in the order in which to look:
 *
 *     its preference list, up to the R-th live server     replicas, and then their stand-ins
 *     the same for each other layout                      leftovers
 *
 * With zones, a stand-in is first sought in the zone of the replica that it replaces.
 *
 * Only a replica under a ring that has long been in force is sure to have had every write. Any
 * other holder's item counts only if it is newer than a *mark*, which is an item on that server. It
 * shows since when the server has been a holder without a break: since the outages of the servers
 * that it stands in for, since its ring came into play, or since its quarantine began.
 * backend/vetting.h checks that.
 *
 * The first live one that is no leftover is the *primary*. Failover, replication, read repair and
 * migration are all rules over this list. Any thread may make one; it borrows from the topology.
 */
#pragma once

#include "cluster/topology.h"

#define MOST_HOLDERS 128
/* In a set of holders, this bit stands for any that has no bit of its own. */
#define UNKNOWN_HOLDER 63

enum role {
    ROLE_REPLICA,  /* It is one of the first R on the preference list. */
    ROLE_STAND_IN, /* It takes the place of an earlier server that is out. */
    ROLE_LEFTOVER, /* Only another layout puts the key there. */
};

struct holder {
    struct server *server;
    uint8_t role;
    uint8_t former_replica_count; /* In how many former layouts it is a replica. */
    bool is_former;               /* A former layout may have put the key there. */
    bool is_live;
    bool is_in_own_zone; /* It is in the zone that this proxy runs in. */
    bool is_suspect;     /* Its item may be outdated, or soon will be, and is never read. */
    bool needs_vetting;  /* Its item counts only if it is newer than the marks that follow. */
    uint8_t spare_marks; /* With replicas, its item may be older than this many of `passed`. */
    bool is_replica_anywhere;
    bool is_stand_in_anywhere;
    uint64_t passed; /* A bit for each holder that it stands in for, under any layout. */
    /* Of the rings under which it is a replica, and a stand-in, the oldest one's mark. That is 0 if
     * the ring is not new. */
    uint64_t replica_mark;
    uint64_t stand_in_mark;
    uint32_t replica_since; /* See struct new_ring. */
    uint32_t stand_in_since;
    uint64_t quarantine_mark; /* It is 0 unless the key is in quarantine there. */

    /* These are for the write batch that uses this list. */
    uint64_t item_cas; /* That of its item before the batch, if it `is_inspected` and `has_item`. */
    bool is_inspected;
    bool has_item;
    bool lacks_mark;  /* A mark was found missing, so nothing that is stored there would count. */
    bool has_refused; /* It has failed to take the write. */
    bool has_copy;    /* It has been given one that depends on the lock. */
    uint16_t unanswered; /* The commands that it has not answered yet. */
};

struct holders {
    const struct pool_config *pool;
    pool_scope scope;
    struct holder *primary;      /* NULL if there is none. */
    struct server *next_primary; /* The primary under the announced layout, or NULL. */
    bool passes_next_owner;      /* That layout's first server is out. */
    bool is_degraded;            /* A replica is out, or the pool is empty. */
    bool may_be_elsewhere;       /* Another layout has a server that is no replica now. */
    uint32_t quarantines_begun;  /* The sum over the holders' servers, when they were found. */
    uint32_t doubts_begun;       /* The same. */
    size_t count;
    struct holder list[MOST_HOLDERS];
};

#define HOLDERS_EACH(holder, holders) ARRAY_EACH (holder, (holders)->list, (holders)->count)

typedef bool liveness_test(void *context, const struct server *server);

/* Asks `is_live` once about each holder. */
void holders_find_by(struct holders *holders, const struct topology *topology, pool_scope scope,
                     struct slice key, liveness_test *is_live, void *context);

/* Goes by the servers' shared states. Workers route by backends_find_holders() instead. */
void holders_find(struct holders *holders, const struct topology *topology, pool_scope scope,
                  struct slice key);

/* Call after a write, with the holders pinned. It leaves a hint with each that is out. */
void holders_leave_hints(const struct holders *holders, struct slice key);

/* Lets those that backends_find_holders() has pinned return to service. */
void holders_unpin(const struct holders *holders);

/* Returns how many bytes of the structure are in use. */
static inline size_t holders_size(const struct holders *holders)
{
    return offsetof(struct holders, list) + holders->count * sizeof *holders->list;
}

/* Returns `to`, which needs only holders_size() bytes. */
struct holders *holders_copy(struct holders *to, const struct holders *from);

/* Returns the address of the key's primary, borrowed from the topology. It is NULL if there is
 * none, or if listeners have pools of their own, so that the key alone does not say. */
const char *holders_primary_name(const struct topology *topology, struct slice key);

/* Whether a quarantine has begun on one of them since they were found, or a doubt of stand-ins. */
bool holders_predate_quarantine(const struct holders *holders);

/* Returns NULL if `server` is not among them. */
struct holder *holders_get(struct holders *holders, const struct server *server);

static inline bool holders_have_live_replica(const struct holders *holders)
{
    return holders->primary != NULL && holders->primary->role == ROLE_REPLICA;
}

/* Whether some former layout lacks the replica, so that it needs a copy. */
static inline bool holder_is_new_replica(const struct holder *holder,
                                         const struct topology *topology)
{
    return holder->role == ROLE_REPLICA &&
           holder->former_replica_count < topology->others.former_count;
}

/* Whether a leftover is only another name for a server that must keep the key. */
bool holders_is_alias(const struct holders *holders, const struct holder *leftover);

/*
 * Returns in how many pools with refills `server` is a replica of the key. Sets the scope
 * of one.
 */
size_t holders_count_scopes(const struct topology *topology, const struct server *server,
                            struct slice key, pool_scope *scope);
