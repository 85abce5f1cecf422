/*
 * One constant table lists the commands of the text protocol and what the proxy must know about
 * each. The parser and everything that routes, sends or counts a command read it, on any thread.
 */
#pragma once

#include "protocol/release.h"
#include "protocol/reply.h"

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
    VERB_LRU_CRAWLER,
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
    SYNTAX_BARE, /* Any arguments are ignored. */
};

enum trait {
    TRAIT_WRITES = 1 << 0,     /* The command may change an item or its lifetime. */
    TRAIT_ONCE = 1 << 1,       /* The command must never be sent twice. */
    TRAIT_OVERWRITES = 1 << 2, /* The command leaves nothing of the item that was there. */
    TRAIT_FETCHES = 1 << 3,    /* The reply may carry a value. */
    TRAIT_PURE = 1 << 4,       /* Asking again has no effect that a client could see. */
    TRAIT_PLAIN_META = 1 << 5, /* It is an mg that shows no more than a get does. */
};

struct verb_facts {
    struct slice name;
    enum syntax syntax;
    uint8_t traits;       /* Meta flags can change the traits of one command. */
    uint32_t replies;     /* This has the REPLY_BIT of every reply that fits the verb. */
    uint32_t quiet_hides; /* Meta flag q suppresses these replies. */
    feature_set needs;    /* A server without these features is not sent the command. */
};

extern const struct verb_facts verbs[VERB_UNKNOWN + 1];

enum verb verb_lookup(struct slice name);
