/*
 * Keeps what is known of a serving server current: its address, its item count, its release and its
 * leftover mark. These are a monitor's callbacks, on the control thread.
 */
#pragma once

#include "recovery/monitor.h"

/* The function of `monitor->refresh`. */
void refresh_on_timer(struct timer *timer);

/* The callback of `monitor->dns`. */
void refresh_on_resolved(struct dns_cache *dns, const char *failure);

/* If the server serves, sends it one of the proxy's own messages. Otherwise frees that. */
void refresh_send(struct monitor *monitor, struct message *message, message_callback *done);
