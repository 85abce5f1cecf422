/*
 * Asks a cluster's configuration endpoint for its nodes, and some known nodes if that fails. It
 * blocks, so discovery/lookup.h calls it on a job's thread.
 */
#pragma once

#include "discovery/answer.h"

/* `pool` gives the timeout, TLS and login. The answer must start from zero. */
void nodes_fetch(const struct discovery *known, const struct pool_config *pool,
                 struct answer *answer);
