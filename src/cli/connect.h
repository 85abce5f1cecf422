/*
 * Tries every server of a configuration as the proxy would, with TLS and login, for
 * `mcring check --connect`. It blocks, and prints a line for each.
 */
#pragma once

#include "config/config.h"

/* Returns how many have failed. */
size_t connect_to_servers(const struct config *config);
