/*
 * What one memcached server can do. Pure.
 *
 * A release number is only a hint, since vendors patch theirs. So protocol/probe.h asks the server
 * wherever a harmless question exists, and the number decides only the rest.
 */
#pragma once

#include <stdint.h>

#include "base/slice.h"

/* The name in `stats servers`, and what the log says about doing without it, if that matters. */
// clang-format off
#define FEATURES(X) \
    X(META, "meta", "meta commands get ERROR, the hot cache is not used, and an item is copied from it only when its lifetime is known from a write or a key dump") \
    X(META_SET, "meta_set", "ms gets ERROR, and it holds no keys that need base64") \
    X(META_DEBUG, "meta_debug", NULL) \
    X(CAS, "cas", "its locks are released without a check of who holds them, and every proxy lists its keys in a migration") \
    X(CAS_DELETE, "cas_delete", NULL) \
    X(EXPLICIT_CAS, "explicit_cas", NULL) \
    X(WIDE_FLAGS, "wide_flags", NULL) \
    X(GAT, "gat", "gat and gats get ERROR") \
    X(FLUSH, "flush_all", "flush_all gets ERROR") \
    X(EXACT_FLUSH, "exact_flush", NULL) \
    X(KEY_DUMP, "key_dump", "in a migration its keys move only when they are used, for migration_window") \
    X(HASH_DUMP, "hash_dump", NULL) \
    X(EVICTIONS, "evictions", "once it is full it grants no locks, and its keys are written without copies") \
    X(LONG_LINES, "long_lines", NULL) \
    X(MISS_ECHO, "miss_echo", NULL)

enum feature_index {
#define X(identifier, ...) FEATURE_INDEX_##identifier,
    FEATURES(X)
#undef X
    FEATURE_COUNT
};

enum feature {
#define X(identifier, ...) FEATURE_##identifier = 1 << FEATURE_INDEX_##identifier,
    FEATURES(X)
#undef X
};
// clang-format on

typedef uint16_t feature_set;

struct feature_facts {
    const char *name;
    const char *consequence; /* or NULL */
};

extern const struct feature_facts features[FEATURE_COUNT];

/* The longest line, other than a get or gets, that a server without FEATURE_LONG_LINES takes. */
#define SHORT_LINE_LIMIT 1000

/*
 * An item on a server that could not be emptied of the keys that a migration took from it. Items
 * that are older than the mark, and that do not belong on that server, may be outdated. A stored
 * mark with ring 0 says that the server has been flushed since.
 */
struct leftover_mark {
    uint64_t cas;  /* the server's own number for the mark; 0 if there is no mark */
    uint64_t ring; /* the fingerprint of the configuration that the migration led to */
};

struct release {
    char version[32]; /* printable, without blanks; empty while the server has never answered */
    feature_set features;
    struct leftover_mark mark;
};

/* What the text after VERSION suggests. The features that probes decide start out absent. */
struct release release_from_version(struct slice text);

/* The names of the features that are not in the set, with commas between them; or "none". */
struct feature_list {
    char text[FEATURE_COUNT * 16];
};
struct feature_list release_lacks(feature_set present);
