/*
 * This module parses one reply from a server for backend/, and spells the error lines that the
 * proxy gives itself. It is pure, so any thread may use it; a reply points into the caller's input.
 */
#pragma once

#include <stdint.h>

#include "base/slice.h"

/* Each error is a whole line, in memcached's wording wherever memcached has one. */
#define ERROR_UNKNOWN "ERROR\r\n"
#define ERROR_FORMAT "CLIENT_ERROR bad command line format\r\n"
#define ERROR_DELETE_USAGE \
    "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n"
#define ERROR_BAD_TOKEN "CLIENT_ERROR bad token in command line format\r\n"
#define ERROR_EXPTIME "CLIENT_ERROR invalid exptime argument\r\n"
#define ERROR_DELTA "CLIENT_ERROR invalid numeric delta argument\r\n"
#define ERROR_DATA_CHUNK "CLIENT_ERROR bad data chunk\r\n"
#define ERROR_LINE_TOO_LONG "CLIENT_ERROR line too long\r\n"
#define ERROR_FLUSH_FORBIDDEN "CLIENT_ERROR flush_all not allowed\r\n"
#define ERROR_UNAUTHENTICATED "CLIENT_ERROR unauthenticated\r\n"
#define ERROR_LOGIN "CLIENT_ERROR authentication failure\r\n"
#define ERROR_TOO_LARGE "SERVER_ERROR object too large for cache\r\n"
#define ERROR_NO_MEMORY_TO_STORE "SERVER_ERROR out of memory storing object\r\n"
#define ERROR_NO_MEMORY_TO_READ "SERVER_ERROR out of memory reading request\r\n"
#define ERROR_NO_MEMORY_TO_REPLY "SERVER_ERROR out of memory writing get response\r\n"
#define ERROR_TOO_MANY_CLIENTS "ERROR Too many open connections\r\n"
#define ERROR_NO_SERVER "SERVER_ERROR no server available\r\n"
#define ERROR_NO_QUORUM "SERVER_ERROR too few live replicas for the write quorum\r\n"
#define ERROR_CUT_OFF "SERVER_ERROR this proxy is cut off from the key's server\r\n"
#define ERROR_OUTCOME_UNKNOWN "SERVER_ERROR server failed; the outcome is unknown\r\n"

enum reply_kind {
    REPLY_VALUE,
    REPLY_END,
    REPLY_STORED,
    REPLY_META_VALUE,
    REPLY_META_DONE,
    REPLY_META_MISS,
    REPLY_NOT_STORED,
    REPLY_EXISTS,
    REPLY_NOT_FOUND,
    REPLY_DELETED,
    REPLY_TOUCHED,
    REPLY_OK,
    REPLY_VERSION,
    REPLY_META_NOT_STORED,
    REPLY_META_EXISTS,
    REPLY_META_NOT_FOUND,
    REPLY_META_DEBUG,
    REPLY_META_NOOP,
    REPLY_STAT,
    REPLY_CLIENT_ERROR,
    REPLY_SERVER_ERROR,
    REPLY_ERROR, /* The server does not know the command. */
    REPLY_NUMBER,
};

#define REPLY_BIT(kind) (UINT32_C(1) << (kind))
#define REPLY_ERRORS \
    (REPLY_BIT(REPLY_CLIENT_ERROR) | REPLY_BIT(REPLY_SERVER_ERROR) | REPLY_BIT(REPLY_ERROR))

struct reply {
    enum reply_kind kind;
    struct slice line; /* The line excludes its terminator. */
    struct slice key;  /* This is the key of a VALUE, a meta reply's binary key, or empty. */
    size_t length;     /* This counts the whole reply, with its value and terminators. */
};

/* Initialises a reply that the proxy gives in a server's place. `text` is a terminated line. */
#define REPLY_OF_LINE(reply_kind, text)                                           \
    {                                                                             \
        .kind = (reply_kind), .line = {text, sizeof(text) - 3}, .key = {text, 0}, \
        .length = sizeof(text) - 1                                                \
    }

enum reply_status {
    REPLY_COMPLETE,
    REPLY_LACKS_LINE,
    REPLY_LACKS_VALUE, /* The line is complete, and `reply` is filled in. */
    REPLY_INVALID,
};

/*
 * `binary_key` is the key of the request being answered if only base64 can express it, and empty
 * otherwise. memcached echoes such a key raw, line breaks and all, if flag N created its item.
 */
enum reply_status reply_parse(struct slice input, struct slice binary_key, struct reply *reply);

/* Returns the flag of a meta reply that starts with `name`, or an empty slice. */
struct slice reply_flag(const struct reply *reply, char name);

static inline bool reply_is(const struct reply *reply, uint32_t kinds)
{
    return (REPLY_BIT(reply->kind) & kinds) != 0;
}

/* Whether the reply to a read shows an item. Accepts NULL. */
static inline bool reply_is_hit(const struct reply *reply)
{
    return reply != NULL && !reply_is(reply, REPLY_ERRORS | REPLY_BIT(REPLY_META_MISS));
}

static inline struct slice reply_bytes(const struct reply *reply)
{
    return (struct slice){reply->line.data, reply->length};
}

/* Returns the value without its terminator. It is empty for a reply that is only a line. */
static inline struct slice reply_value(const struct reply *reply)
{
    struct slice value = slice_after(reply_bytes(reply), reply->line.length + 2);
    value.length -= MIN(value.length, 2);
    return value;
}

/* Returns the value of a classic hit. It is empty for any other reply, and for NULL. */
static inline struct slice reply_value_if_hit(const struct reply *reply)
{
    return reply != NULL && reply->kind == REPLY_VALUE ? reply_value(reply) : SLICE("");
}
