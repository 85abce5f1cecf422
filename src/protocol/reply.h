/* Parses one reply from a server. Pure: the result points into the input. */
#pragma once

#include <stdint.h>

#include "base/slice.h"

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
    REPLY_ERROR, /* the server does not know the command */
    REPLY_NUMBER,
};

#define REPLY_BIT(kind) (UINT32_C(1) << (kind))
#define REPLY_ERRORS \
    (REPLY_BIT(REPLY_CLIENT_ERROR) | REPLY_BIT(REPLY_SERVER_ERROR) | REPLY_BIT(REPLY_ERROR))

struct reply {
    enum reply_kind kind;
    struct slice line; /* without its terminator */
    struct slice key;  /* of a VALUE, or the binary key in a meta reply; or empty */
    size_t length;     /* of the whole reply, with its value and terminators */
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
    REPLY_LACKS_VALUE, /* `reply` is filled in */
    REPLY_INVALID,
};

/*
 * `binary_key` is the key of the request being answered if only base64 can express it, and empty
 * otherwise. memcached echoes such a key raw, line breaks and all, if flag N created its item.
 */
enum reply_status reply_parse(struct slice input, struct slice binary_key, struct reply *reply);

/* A flag of a meta reply; empty if it has none. */
struct slice reply_flag(const struct reply *reply, char letter);

static inline bool reply_is(const struct reply *reply, uint32_t kinds)
{
    return (REPLY_BIT(reply->kind) & kinds) != 0;
}

static inline struct slice reply_bytes(const struct reply *reply)
{
    return (struct slice){reply->line.data, reply->length};
}
