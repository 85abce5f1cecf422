/*
 * Keeps what is known of a serving server current: its address, its item count, its release and its
 * leftover mark. These are a monitor's callbacks, on the control thread.
 */
#pragma once

#include "recovery/monitor.h"

/* The function of `monitor->refresh`. */
void refresh_on_timer(struct timer *timer);

/* Keeps what a line of the server's `stats` says of its size. */
void refresh_take_stat(struct server *server, struct slice line);

/* Asks a serving server for its size now, which also shows whether it still answers. */
void refresh_items(struct monitor *monitor);
