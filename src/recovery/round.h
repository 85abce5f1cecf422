/*
 * A monitor's messages, on the control thread. It sends a *round* of them, to its own server or to
 * others, and its task runs when the last has finished. The result is then in `monitor->round`.
 */
#pragma once

#include "recovery/monitor.h"

/* Takes over one of the proxy's own messages for `target`. Its context is `monitor`. */
void round_send(struct monitor *monitor, struct monitor *target, struct message *message,
                message_callback *done);

/* If the server serves, sends it one of the proxy's own messages. Otherwise frees that. */
void round_send_if_serving(struct monitor *monitor, struct message *message,
                           message_callback *done);

/* Sends a command that has no arguments. */
void round_ask(struct monitor *monitor, enum verb verb, message_callback *done);

/* Makes sure that `target` never serves its copy of `key`: by a delete, or else by a hint. */
void round_invalidate(struct monitor *monitor, struct monitor *target, struct slice key);

/* The callback of a round's messages. Any other callback must end by calling it. */
message_callback round_on_done;

/* The callback of a monitor's connection. */
connection_callback round_on_failure;
