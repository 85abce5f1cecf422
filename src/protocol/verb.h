/* The commands of the text protocol, and what the proxy must know about each. */
#pragma once

#include <stdint.h>

#include "protocol/release.h"

enum verb {
    VERB_GET,
    VERB_SET,
    VERB_GETS,
    VERB_META_GET,
    VERB_META_SET,
    VERB_DELETE,
    VERB_GAT,
    VERB_GATS,
    VERB_ADD,
    VERB_REPLACE,
    VERB_APPEND,
    VERB_PREPEND,
    VERB_CAS,
    VERB_INCR,
    VERB_DECR,
    VERB_TOUCH,
    VERB_META_DELETE,
    VERB_META_ARITHMETIC,
    VERB_META_DEBUG,
    VERB_META_NOOP,
    VERB_FLUSH_ALL,
    VERB_VERSION,
    VERB_VERBOSITY,
    VERB_STATS,
    VERB_QUIT,
    VERB_UNKNOWN,
};

/* Verbs of one syntax are parsed and written by the same code. */
enum syntax {
    SYNTAX_RETRIEVAL,
    SYNTAX_STORAGE,
    SYNTAX_ARITHMETIC,
    SYNTAX_TOUCH,
    SYNTAX_DELETE,
    SYNTAX_META,
    SYNTAX_META_DEBUG,
    SYNTAX_FLUSH,
    SYNTAX_VERBOSITY,
    SYNTAX_STATS,
    SYNTAX_BARE, /* arguments are ignored */
};

enum trait {
    TRAIT_WRITES = 1 << 0,     /* may change an item or its lifetime */
    TRAIT_ONCE = 1 << 1,       /* must never be sent twice */
    TRAIT_OVERWRITES = 1 << 2, /* leaves nothing of the item that was there */
    TRAIT_FETCHES = 1 << 3,    /* the reply may carry a value */
    TRAIT_PURE = 1 << 4,       /* asking again has no effect that a client could see */
};

struct verb_facts {
    struct slice name;
    enum syntax syntax;
    uint8_t traits;       /* meta flags can change these */
    uint32_t replies;     /* REPLY_BIT of every reply that fits */
    uint32_t quiet_hides; /* the replies that meta flag q suppresses */
    feature_set needs;    /* from a server, which is not sent the command otherwise */
};

extern const struct verb_facts verbs[VERB_UNKNOWN + 1];

enum verb verb_lookup(struct slice name);
