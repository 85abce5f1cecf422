/*
 * This module parses a client's command line for the framer, and writes the line that backend/
 * sends to a server. It is pure, so any thread may use it; a command's slices point into the parsed
 * line. Meta flags that mean nothing to the proxy pass through.
 *
 * A server connection is shared, and memcached runs the value of a bad storage line as commands. So
 * a client's line is never forwarded: it is checked in full, and a new one is built.
 */
#pragma once

#include "protocol/token.h"
#include "protocol/verb.h"

/* memcached may close a connection whose line passes 2048 bytes. */
#define COMMAND_LINE_LIMIT 2000
#define META_MOST_FLAGS 17

/* meta_put_miss() writes at most this many bytes. */
#define META_MISS_LIMIT (KEY_MAX_LENGTH + 64)

struct command {
    enum verb verb;
    uint8_t traits;
    bool noreply;
    bool quiet;     /* The command has meta flag q. */
    bool base64;    /* The command has meta flag b. */
    bool has_value; /* A data block follows, even if the line is bad. */
    bool is_http;
    const char *error;      /* This is the whole error line, or NULL for a valid command. */
    struct slice key;       /* The key is as written. A retrieval has all its keys here, trimmed. */
    struct slice arguments; /* These are the meta flags, or the arguments of stats. */
    uint64_t flags;
    uint32_t value_length;
    int32_t exptime; /* flush_all keeps its delay here. */
    uint64_t number; /* This is the token of cas, or the delta of incr and decr. */
};

/* `line` excludes its terminator. */
void command_parse(struct slice line, struct command *command);

/* Returns the features that a server needs in order to get this valid command unchanged. */
feature_set command_needs(const struct command *command);

/* Returns the key as memcached stores it. The result may point into `storage`. */
struct slice command_raw_key(const struct command *command, char storage[KEY_MAX_LENGTH]);

/* A cap limits how long a written item may live. */
struct lifetime_cap {
    uint32_t seconds; /* 0 means no cap. */
    int64_t now;      /* This is a Unix time. */
};

/* Returns the seconds left after `now`. An exptime of more than 30 days is a Unix time. */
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

/* Writes the terminated line with which a server answers `command` when it has no such item. */
char *meta_put_miss(char *out, const struct command *command);
