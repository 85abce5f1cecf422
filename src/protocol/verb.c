#include "protocol/verb.h"

#include "protocol/reply.h"

#define NAME(text)             \
    {                          \
        text, sizeof(text) - 1 \
    }
#define BIT(kind) REPLY_BIT(REPLY_##kind)

#define PURE_READ (TRAIT_FETCHES | TRAIT_PURE)
#define TOUCHING_READ (TRAIT_FETCHES | TRAIT_WRITES)
#define OVERWRITE (TRAIT_WRITES | TRAIT_OVERWRITES)
#define UPDATE (TRAIT_WRITES | TRAIT_ONCE)

/* An error in place of END needs more care than a table gives: see proxy/matcher.c. */
#define VALUES (BIT(VALUE) | BIT(END))
#define STORAGE (BIT(STORED) | BIT(NOT_STORED) | BIT(EXISTS) | BIT(NOT_FOUND) | REPLY_ERRORS)
#define COUNTER (BIT(NUMBER) | BIT(NOT_FOUND) | REPLY_ERRORS)
#define META_WRITE \
    (BIT(META_DONE) | BIT(META_NOT_STORED) | BIT(META_EXISTS) | BIT(META_NOT_FOUND) | REPLY_ERRORS)
#define META_READ (BIT(META_VALUE) | BIT(META_DONE) | BIT(META_MISS) | REPLY_ERRORS)

const struct verb_facts verbs[] = {
    [VERB_GET] = {NAME("get"), SYNTAX_RETRIEVAL, PURE_READ, VALUES},
    [VERB_GETS] = {NAME("gets"), SYNTAX_RETRIEVAL, PURE_READ, VALUES},
    [VERB_GAT] = {NAME("gat"), SYNTAX_RETRIEVAL, TOUCHING_READ, VALUES, .needs = FEATURE_GAT},
    [VERB_GATS] = {NAME("gats"), SYNTAX_RETRIEVAL, TOUCHING_READ, VALUES, .needs = FEATURE_GAT},
    [VERB_SET] = {NAME("set"), SYNTAX_STORAGE, OVERWRITE, STORAGE},
    [VERB_ADD] = {NAME("add"), SYNTAX_STORAGE, UPDATE, STORAGE},
    [VERB_REPLACE] = {NAME("replace"), SYNTAX_STORAGE, UPDATE, STORAGE},
    [VERB_APPEND] = {NAME("append"), SYNTAX_STORAGE, UPDATE, STORAGE},
    [VERB_PREPEND] = {NAME("prepend"), SYNTAX_STORAGE, UPDATE, STORAGE},
    [VERB_CAS] = {NAME("cas"), SYNTAX_STORAGE, UPDATE, STORAGE},
    [VERB_INCR] = {NAME("incr"), SYNTAX_ARITHMETIC, UPDATE, COUNTER},
    [VERB_DECR] = {NAME("decr"), SYNTAX_ARITHMETIC, UPDATE, COUNTER},
    [VERB_TOUCH] = {NAME("touch"), SYNTAX_TOUCH, TRAIT_WRITES,
                    BIT(TOUCHED) | BIT(NOT_FOUND) | REPLY_ERRORS},
    [VERB_DELETE] = {NAME("delete"), SYNTAX_DELETE, OVERWRITE,
                     BIT(DELETED) | BIT(NOT_FOUND) | REPLY_ERRORS},
    [VERB_META_GET] = {NAME("mg"), SYNTAX_META, TRAIT_FETCHES, META_READ, BIT(META_MISS),
                       FEATURE_META},
    [VERB_META_SET] = {NAME("ms"), SYNTAX_META, OVERWRITE, META_WRITE, BIT(META_DONE),
                       FEATURE_META_SET},
    [VERB_META_DELETE] = {NAME("md"), SYNTAX_META, OVERWRITE, META_WRITE, BIT(META_DONE),
                          FEATURE_META},
    [VERB_META_ARITHMETIC] = {NAME("ma"), SYNTAX_META, UPDATE, META_WRITE | BIT(META_VALUE),
                              .needs = FEATURE_META},
    [VERB_META_DEBUG] = {NAME("me"), SYNTAX_META_DEBUG, 0,
                         BIT(META_DEBUG) | BIT(META_MISS) | REPLY_ERRORS,
                         .needs = FEATURE_META_DEBUG},
    [VERB_META_NOOP] = {NAME("mn"), SYNTAX_BARE, 0, BIT(META_NOOP)},
    [VERB_FLUSH_ALL] = {NAME("flush_all"), SYNTAX_FLUSH, OVERWRITE, BIT(OK) | REPLY_ERRORS,
                        .needs = FEATURE_FLUSH},
    [VERB_VERSION] = {NAME("version"), SYNTAX_BARE, 0, BIT(VERSION)},
    [VERB_VERBOSITY] = {NAME("verbosity"), SYNTAX_VERBOSITY},
    [VERB_STATS] = {NAME("stats"), SYNTAX_STATS, 0, BIT(END) | REPLY_ERRORS},
    [VERB_QUIT] = {NAME("quit"), SYNTAX_BARE},
    [VERB_UNKNOWN] = {NAME("unknown"), SYNTAX_BARE},
};

enum verb verb_lookup(struct slice name)
{
    enum verb verb = 0;
    while (verb < VERB_UNKNOWN && !slice_equal(name, verbs[verb].name))
        verb++;
    return verb;
}
