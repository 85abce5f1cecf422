/* A configuration joined to its servers. Immutable once published, and reference-counted. */
#pragma once

#include "config/config.h"
#include "proxy/server.h"

#define MOST_FORMER_LAYOUTS 24

/* One way of placing keys. */
struct layout {
    struct config *config; /* one reference; NULL for no layout */
    uint32_t absent;    /* the id of a server to pass over, as during its outage; or NO_STAND_IN */
    uint32_t **members; /* for each pool and each of its servers, an index into the topology's */
};

/* The layouts beside the current one, while the ring changes. */
struct other_layouts {
    struct layout formers[MOST_FORMER_LAYOUTS]; /* where keys may still be; newest first */
    size_t former_count;
    struct layout announced; /* where other proxies may already put them */
    bool is_marked; /* the change is, or began as, one in two steps: others may be on the first */
};

struct topology_server {
    struct server *server;
    const struct pool_config *pool; /* the first that lists it, whose timings it follows */
    bool is_current;                /* and not only in another layout */
};

struct topology {
    _Atomic uint32_t references;
    uint64_t version;
    uint64_t layouts_version; /* the first of the unbroken run of versions with these layouts */
    uint64_t ring_version;    /* rises only when keys move */
    struct layout current;
    struct other_layouts others;
    bool is_changing; /* there are other layouts */
    bool has_hot_cache;
    bool has_transits;               /* some request may need one */
    struct topology_server *servers; /* those of every layout, each once, in order of id */
    size_t server_count;
};

/*
 * Retains the configurations, and `servers`: one for each of their addresses, in order of id.
 * Returns one reference.
 */
struct topology *topology_create(struct config *config, const struct other_layouts *others,
                                 uint64_t version, struct server *const *servers, size_t count);
struct topology *topology_retain(struct topology *topology);

/* Accepts NULL. */
void topology_release(struct topology *topology);

/* The current one, then the former ones, then the announced one; NULL after the last. */
const struct layout *topology_layout(const struct topology *topology, size_t index);

size_t topology_live_servers(const struct topology *topology);

/* The index of the first server on the key's list in `layout`; SIZE_MAX if its pool has none. */
static inline size_t layout_owner(const struct layout *layout, struct slice key)
{
    size_t pool = config_pool_of(layout->config, key);
    const struct placement *placement = layout->config->pools[pool].placement;
    return placement != NULL ? layout->members[pool][placement_owner(placement, key)] : SIZE_MAX;
}

static inline const struct pool_config *topology_pool_of(const struct topology *topology,
                                                         struct slice key)
{
    const struct config *config = topology->current.config;
    return &config->pools[config_pool_of(config, key)];
}
