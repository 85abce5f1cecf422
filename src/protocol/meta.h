/* The flags of mg, ms, md and ma. Pure. Letters that mean nothing here pass through. */
#pragma once

#include "protocol/command.h"

#define META_MOST_FLAGS 17

/* The longest line that meta_put_miss() writes. */
#define META_MISS_LIMIT (KEY_MAX_LENGTH + 64)

/* Checks `arguments`, and sets `quiet`, `base64` and `traits`. Returns an error line or NULL. */
const char *meta_check_flags(struct command *command);

/* Writes the flags for the server, each after a space. */
char *meta_put_flags(char *out, const struct command *command, struct lifetime_cap cap);

/* Writes the terminated line with which a server answers `command` when it has no such item. */
char *meta_put_miss(char *out, const struct command *command);

/* The flag that starts with `letter`; empty if there is none. */
struct slice meta_find_flag(struct slice flags, char letter);

/* The number in the flag that starts with `letter`; 0 if there is none. */
uint64_t meta_number(struct slice flags, char letter);

size_t meta_count_flags(struct slice flags);
