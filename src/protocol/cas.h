/*
 * Every server counts its CAS tokens up from 1, so one server's token would often fit another's
 * item. Clients therefore see each token plus an offset that belongs to its server. backend/
 * converts tokens with these pure functions, on any thread and in its own buffers.
 *
 * Zero stays zero: it is the token of a server that has CAS off, and matches nothing elsewhere.
 */
#pragma once

#include "protocol/command.h"

/* No server's own count gets this far: it would take five years at 100,000 writes a second. */
#define CAS_COUNT_LIMIT (UINT64_C(1) << 44)

/* Converting its token makes a reply at most this many bytes longer. */
#define CAS_GROWTH 20

/* Every proxy gets the same offset. It has 52 bits, as some clients keep tokens in a double. */
uint64_t cas_offset_of(uint64_t hash_of_address);

bool cas_is_in_command(const struct command *command);
bool cas_may_be_in_reply(const struct command *command);

/*
 * An `ms` with flags I and C asks whether its token is lower than the item's. Subtracting an offset
 * can wrap one of the two and not the other, so the proxy has to say how they compare.
 */
bool cas_is_ordered_in_command(const struct command *command);

enum cas_order {
    CAS_ORDER_KEPT,      /* The tokens are equal, or nothing is known. */
    CAS_ORDER_BY_OFFSET, /* The server numbered every item, so none is below the offset. */
    CAS_ORDER_LOWER,
    CAS_ORDER_HIGHER,
};

/* Turns a client's tokens into the server's. The command may then point into `storage`. */
void cas_to_server(struct command *command, uint64_t offset, enum cas_order order,
                   char storage[COMMAND_LINE_LIMIT]);

/* Returns the token in a reply to gets, me or a meta command, or 0 if it has none. */
uint64_t cas_in_reply(const struct reply *reply);

/* Copies `reply` to `out`, which has room for CAS_GROWTH more bytes, with the client's token. */
struct reply cas_to_client(char *out, const struct reply *reply, uint64_t offset);
