/*
 * Answers `stats cachedump` and `lru_crawler metadump` with each key of a client's pools, once. It
 * runs on the worker's thread, and a client owns at most one listing.
 *
 * A server must be dumped at full speed, and a client may read slowly. So the keys are listed in
 * passes (client/listing_pass.h), each of which fits in memory and is written out before the next.
 */
#pragma once

#include "client/client.h"

/* Whether the command is one of those two. */
bool listing_is_asked_for(const struct command *command);

/* Call with the same command until it returns true. It wakes the client when it can go on. */
bool listing_take(struct client *client, const struct command *command);

/* Whether the client has read nothing of its listing for long, and keeps others from having one. */
bool listing_is_stuck(struct client *client);

/* Call once the client is closed. Returns false, and wakes it later, while a pass still runs. */
bool listing_end(struct client *client);
