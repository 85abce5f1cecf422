/*
 * Every server counts its CAS tokens up from 1, so one server's token would often fit another's
 * item. Clients therefore see each token plus an offset that belongs to its server. Pure.
 *
 * Zero stays zero: it is the token of a server that has CAS off, and matches nothing elsewhere.
 */
#pragma once

#include "protocol/command.h"
#include "protocol/reply.h"

/* How much longer a reply can get. */
#define CAS_GROWTH 20

/* The same in every proxy. It has 52 bits, as some clients keep tokens in a double. */
uint64_t cas_offset_of(uint64_t hash_of_address);

bool cas_is_in_command(const struct command *command);
bool cas_may_be_in_reply(const struct command *command);

/* Turns a client's tokens into the server's. The command may then point into `storage`. */
void cas_to_server(struct command *command, uint64_t offset, char storage[COMMAND_LINE_LIMIT]);

/* Copies `reply` to `out`, which has room for CAS_GROWTH more bytes, with the client's token. */
struct reply cas_to_client(char *out, const struct reply *reply, uint64_t offset);
