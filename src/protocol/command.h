/*
 * One command line: parsing it, and writing the line that a server gets. Pure: slices point into
 * the parsed line.
 *
 * A server connection is shared, and memcached runs the value of a bad storage line as commands.
 * So a client's line is never forwarded: it is checked in full, and a new one is built.
 */
#pragma once

#include "protocol/token.h"
#include "protocol/verb.h"

/* memcached may close a connection whose line passes 2048 bytes. */
#define COMMAND_LINE_LIMIT 2000

struct command {
    enum verb verb;
    uint8_t traits;
    bool noreply;
    bool quiet;     /* meta flag q */
    bool base64;    /* meta flag b */
    bool has_value; /* a data block follows, even if the line is bad */
    bool is_http;
    const char *error;      /* the whole error line, or NULL for a valid command */
    struct slice key;       /* as written; for a retrieval, all keys, with nothing around them */
    struct slice arguments; /* meta flags, or the arguments of stats */
    uint64_t flags;
    uint32_t value_length;
    int32_t exptime; /* or the delay of flush_all */
    uint64_t number; /* the CAS token or the delta */
};

/* `line` excludes its terminator. */
void command_parse(struct slice line, struct command *command);

/* What a server must be able to do to get the valid command as it is. */
feature_set command_needs(const struct command *command);

/* The key as memcached stores it. `storage` may be used to hold it. */
struct slice command_raw_key(const struct command *command, char storage[KEY_MAX_LENGTH]);

/* The longest that a written item may live. */
struct lifetime_cap {
    uint32_t seconds; /* 0 for no cap */
    int64_t now;      /* Unix time */
};

/* Seconds from `now`: an exptime of more than 30 days is a Unix time. */
int64_t lifetime_remaining(int32_t exptime, int64_t now);

int32_t lifetime_capped(int32_t exptime, struct lifetime_cap cap);

/*
 * Writes the terminated line for a valid command, at most COMMAND_LINE_LIMIT bytes, and returns the
 * position after it. A retrieval must have been cut down to one key.
 *
 * `noreply` and `q` are left out, so that every request gets a reply. The exception is `ma`.
 */
char *command_put(char *out, const struct command *command, struct lifetime_cap cap);

/*
 * What `q` hides of an `ma` depends on the server's version, and on whether the item was created,
 * which its reply does not say. So `q` is forwarded, and an `mn` must follow to mark the end.
 */
static inline bool command_needs_noop(const struct command *command)
{
    return command->quiet && command->verb == VERB_META_ARITHMETIC;
}
