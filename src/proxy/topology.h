/* A configuration joined to its servers. Immutable once published, and reference-counted. */
#pragma once

#include "config/config.h"
#include "proxy/server.h"

struct topology_server {
    struct server *server;
    const struct pool_config *pool; /* the first that lists it, whose timings it follows */
};

struct topology {
    _Atomic uint32_t references;
    uint64_t version;
    uint64_t ring_version; /* rises only when keys move */
    struct config *config;
    struct topology_server *servers; /* each once, in order of id */
    size_t server_count;
    uint32_t **members; /* for each pool and each of its servers, an index into `servers` */
};

/*
 * Takes over `config`, and retains `servers`: one for each of its addresses, in order of id.
 * Returns one reference.
 */
struct topology *topology_create(struct config *config, uint64_t version,
                                 struct server *const *servers, size_t count);
struct topology *topology_retain(struct topology *topology);

/* Accepts NULL. */
void topology_release(struct topology *topology);

size_t topology_live_servers(const struct topology *topology);
