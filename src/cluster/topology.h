/*
 * A configuration joined to its servers, with the layouts that are in force beside it during a ring
 * change. The control thread creates and publishes it. From then on it is immutable and
 * reference-counted, and any thread may read it.
 */
#pragma once

#include "cluster/server.h"
#include "config/config.h"

#define MOST_FORMER_LAYOUTS 24

/* One way of placing keys. */
struct layout {
    struct config *config; /* One reference, or NULL if there is no such layout. */
    uint32_t absent;    /* The id of a server to pass over, as during its outage, or NO_STAND_IN. */
    uint32_t **members; /* For each pool and each of its servers, an index into the topology's. */
};

/* A ring that has come into play. Its servers may have old items of the keys that they gain. */
struct new_ring {
    uint64_t name; /* See topology_ring_name(). */
    uint64_t mark;
    uint64_t since; /* It is lower for a ring of the same pool that came into play earlier. */
};

struct other_layouts {
    struct layout formers[MOST_FORMER_LAYOUTS]; /* Where keys may still be; the newest is first. */
    size_t former_count;
    struct layout announced; /* Where other proxies may already put keys. */
    struct new_ring new_rings[MOST_FORMER_LAYOUTS];
    size_t new_ring_count;
    bool has_two_steps; /* The change is made in two steps, so other proxies may be on the first. */
    uint64_t
        generation; /* The sum of the fleets', or 0 while a pool without one may be changing. */
    /* Items that the fleets' former rings have left behind are still deleted, but no longer read.
     * Else a proxy could serve one that another has ceased to delete, as the migration ends. */
    bool are_formers_closed;
    bool holds_mover; /* A fleet is at a step at which no keys move in the background. */
};

struct topology_server {
    struct server *server;
    const struct pool_config *pool; /* The first pool that lists it, whose timings it follows. */
    bool is_current;                /* The current layout has it, and not only another. */
    const struct pool_config *refill_pool; /* The first current one that refills it, or NULL. */
    pool_scope *scopes;                    /* Those whose keys it may hold, under any layout. */
    size_t scope_count;
};

struct topology {
    _Atomic uint32_t references;
    uint64_t version;
    uint64_t layouts_version; /* The first of the unbroken run of versions with these layouts. */
    uint64_t ring_version;    /* It rises only when keys move. */
    struct layout current;
    struct other_layouts others;
    bool is_changing; /* There are other layouts. */
    bool has_hot_cache;
    bool has_replicas;
    bool has_refill;
    bool has_fleet;
    bool has_miss_wait;
    size_t mirror_count;
    bool follows_answers;            /* It has either of those two. */
    uint64_t refill_window;          /* The longest of any pool that has replicas. */
    struct topology_server *servers; /* Those of every layout, each once, in order of id. */
    size_t server_count;
};

/*
 * Returns one reference to the successor of `previous`, which may be NULL. It retains the
 * configurations, and `servers`, which has one for each of their addresses, in order of id.
 */
struct topology *topology_create(const struct topology *previous, struct config *config,
                                 const struct other_layouts *others, struct server *const *servers,
                                 size_t count);
struct topology *topology_retain(struct topology *topology);

/* Accepts NULL. */
void topology_release(struct topology *topology);

/* Returns the current layout, then the former ones, then the announced one, and then NULL. */
const struct layout *topology_layout(const struct topology *topology, size_t index);

/* Every proxy that shares the pool gets the same number for its ring. */
uint64_t topology_ring_name(const struct pool_config *pool);
uint64_t topology_fleet_ring_name(uint64_t fleet, uint64_t ring_id);

/* The result is zeroed unless the pool's ring is new. */
struct new_ring topology_new_ring(const struct topology *topology, const struct pool_config *pool);

/* Returns NULL if the topology does not have `server`. */
const struct topology_server *topology_entry_of(const struct topology *topology,
                                                const struct server *server);

static inline bool topology_server_is_in_scope(const struct topology_server *entry,
                                               pool_scope scope)
{
    ARRAY_EACH (own, entry->scopes, entry->scope_count) {
        if (*own == scope)
            return true;
    }
    return false;
}

/* Whether the current layout has that server's process, under this name or another. */
bool topology_uses_process(const struct topology *topology, struct server *server);

size_t topology_live_servers(const struct topology *topology);

/* Whether a former layout is there to move keys from stand-ins back to `server`. */
bool topology_hands_back(const struct topology *topology, const struct server *server);

/* Call when the server has failed, and may have lost items. */
void topology_note_disruption(const struct topology *topology, struct server *server);

/* See replication/refill.h. */
void topology_open_refill_window(const struct topology *topology, struct server *server);

/* Returns a word for whether the server has all its copies, or NULL if that is not watched. */
const char *topology_copies_of(const struct topology_server *entry);

/* Whether every key of each pool with replicas has all its copies, as far as is known. */
bool topology_has_all_copies(const struct topology *topology);

/* The index of the first server on the key's list in `layout`; SIZE_MAX if there is none. */
static inline size_t layout_owner(const struct layout *layout, pool_scope scope, struct slice key)
{
    size_t pool = config_pool_of(layout->config, scope, key);
    const struct placement *placement =
        pool != SIZE_MAX ? layout->config->pools[pool].placement : NULL;
    return placement != NULL ? layout->members[pool][placement_owner(placement, key)] : SIZE_MAX;
}

/* A reload never takes away the pool of a listener, but it may that of another scope. */
static inline const struct pool_config *topology_pool_of(const struct topology *topology,
                                                         pool_scope scope, struct slice key)
{
    const struct config *config = topology->current.config;
    size_t pool = config_pool_of(config, scope, key);
    return &config->pools[pool != SIZE_MAX ? pool : config->default_pool];
}
