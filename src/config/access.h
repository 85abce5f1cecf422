/*
 * This module checks the TLS and login settings, and reads the files that they name into a struct
 * access, which the configuration owns. The loader runs it on its own thread; the control thread
 * and `mcring check` use the other functions, which only read a configuration.
 */
#pragma once

#include "config/config.h"

/*
 * Checks the TLS and login settings of every section, and gives each its `access` if the context
 * asks for that. A relative path starts from the directory of `file_name`.
 */
bool access_finish(struct config *config, const char *file_name,
                   const struct config_context *context, struct problem *problem);

/* Returns whether two pools have the same TLS and login settings. */
bool access_is_alike(const struct pool_config *one, const struct pool_config *other);

/* Returns the name that the certificate of a server of `pool` must prove. */
const char *access_name_of(const struct pool_config *pool, const struct server_config *server);

/* Returns true and sets `advice` if anybody beyond this machine could use one of the listeners. */
bool access_is_exposed(const struct proxy_config *proxy, const struct address_list *plain,
                       const struct address_list *secure, struct problem *advice);

/* Returns true and sets `advice` if one of the proxy's own certificates is out of date. */
bool access_advice(const struct config *config, struct problem *advice);
