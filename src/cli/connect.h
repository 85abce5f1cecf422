/*
 * Asks the servers of a configuration as the proxy would, with TLS and login, for the --connect of
 * `mcring check` and `mcring plan`. It blocks.
 */
#pragma once

#include "steering/capacity.h"

/* Prints a line for each, and returns how many have failed. */
size_t connect_to_servers(const struct config *config);

/* Each pool is of the configuration before it. It warns of each server that does not answer. */
struct capacity connect_and_estimate(const struct config *old, const struct pool_config *before,
                                     const struct config *new, const struct pool_config *after);
