/*
 * What secures the connections of a pool, or those from clients: the contents of the files that its
 * settings name. Immutable and reference-counted.
 */
#pragma once

#include "config/config.h"
#include "config/users.h"
#include "net/tls_context.h"

struct access {
    _Atomic uint32_t references;
    struct ssl_ctx_st *tls; /* NULL if it is off */
    struct users users;     /* none if there is no login */
    uint64_t fingerprint;   /* of all that it was made from */
};

/*
 * Checks these settings of every section, and gives each its `access` if the context asks for that.
 * A relative path starts from the directory of `file_name`.
 */
bool access_finish(struct config *config, const char *file_name,
                   const struct config_context *context, unsigned *line, struct problem *problem);

/* Both accept NULL. */
struct access *access_retain(struct access *access);
void access_release(struct access *access);

static inline uint64_t access_fingerprint(const struct access *access)
{
    return access != NULL ? access->fingerprint : 0;
}

/* Whether two pools have the same settings for it. */
bool access_is_alike(const struct pool_config *one, const struct pool_config *other);

/* The name that a server of `pool` must prove. */
const char *access_name_of(const struct pool_config *pool, const struct server_config *server);

/* Whether anybody beyond this machine could use one of these listeners. If so, sets `advice`. */
bool access_is_exposed(const struct proxy_config *proxy, const struct address_list *plain,
                       const struct address_list *secure, struct problem *advice);

/* Whether one of its own certificates is out of date. If so, sets `advice`. */
bool access_advice(const struct config *config, struct problem *advice);
