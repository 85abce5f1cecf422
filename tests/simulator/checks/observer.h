/* Takes in what the servers and the clients see, keeps the keys' histories, and calls the checks.
 */
#pragma once

#include "simulator/memcached/memcached.h"
#include "simulator/world/keys.h"

/* From the servers. `due` is when the command should have come, or 0 if it has been given up. */
void observer_note_command(size_t server, size_t proxy, const struct memcached_command *command,
                           uint64_t due);
/* Call as well if the network has delivered it only after its sender had given it up. */
void observer_note_overtaken(const struct memcached_command *command, bool was_reset);
void observer_note_exchange(size_t server, size_t proxy, struct slice line, size_t length,
                            struct slice reply);
void observer_note_removal(size_t server, size_t proxy, struct slice key, enum removal removal);
void observer_note_death(size_t server);

/* From the clients. `value` is that of a hit. */
void observer_note_request(struct operation *operation);
void observer_note_reply(struct operation *operation, struct slice value);
void observer_note_lost_connection(struct operation *const *unanswered, size_t count);
