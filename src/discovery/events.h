/*
 * Tells the log what a round of lookups has changed: names that fail or work again, and servers
 * that vanish or return. The daemon calls it, on the control thread, and it only borrows.
 */
#pragma once

#include "config/config.h"

/* `after` has the names of `config`, and `before` may have others. Returns how many have failed. */
size_t discovery_log_events(const struct config *config, const struct discovery_list *before,
                            const struct discovery_list *after);
