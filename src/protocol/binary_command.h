/*
 * Turns a binary request on a key into the text command that a server gets. It is pure, so any
 * thread may use it. A command points into the request and into the caller's storage.
 *
 * A meta command can do all that a binary one can, but old servers lack those. So a classic command
 * is used wherever it is enough, and further ones make up for the rest where they can.
 */
#pragma once

#include "base/decimal.h"
#include "protocol/binary.h"

struct binary_storage {
    char line[KEY_MAX_LENGTH + 160];
    char digits[DECIMAL_MAX_DIGITS];
};

/* The value lacks its terminator. */
struct binary_command {
    struct command command;
    struct slice value;
    bool lacks_token;   /* Its reply has no CAS token, so a `gets` must follow. */
    bool lacks_initial; /* It does not create a missing counter, so binary_creating() may follow. */
};

/* `has_meta` says whether every server has today's meta commands. The command may have an error. */
void binary_translate(const struct binary_request *request, bool has_meta,
                      struct binary_storage *storage, struct binary_command *out);

/* Builds the `add` of a counter's initial value. */
void binary_creating(const struct binary_request *request, struct binary_storage *storage,
                     struct binary_command *out);

uint64_t binary_initial_value(const struct binary_request *request);

/* Returns the lifetime or delay whose four bytes are at `offset` in the extras. */
int32_t binary_exptime(const struct binary_request *request, size_t offset);
