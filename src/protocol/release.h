/*
 * A release is a plain value that says what one memcached server can do. A probe fills it in, and
 * cluster/server.h keeps it for every thread that builds commands for that server.
 *
 * A release number is only a hint, since vendors patch theirs. So protocol/probe.h asks the server
 * wherever a harmless question exists, and the number decides only the rest.
 */
#pragma once

#include <stdint.h>

#include "base/slice.h"

/* Each feature has its name in `stats servers`, and what the log says of a server without it. */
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
    X(MISS_ECHO, "miss_echo", NULL) \
    X(FLUSH_ENABLED, "flush_enabled", NULL)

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
    const char *consequence; /* This is NULL if the lack is not worth logging. */
};

extern const struct feature_facts features[FEATURE_COUNT];

/* Without FEATURE_LONG_LINES, a server takes no longer line than this, except get and gets. */
#define SHORT_LINE_LIMIT 1000

/*
 * A mark is an item on a server that could not be emptied of the keys that a migration took from
 * it. Items that are older than the mark, and that do not belong on that server, may be outdated. A
 * stored mark with ring 0 says that the server has been flushed since.
 */
struct leftover_mark {
    uint64_t cas;  /* This is the server's own token for the mark, or 0 if there is no mark. */
    uint64_t ring; /* The migration led to the configuration with this fingerprint. */
};

struct release {
    char version[32]; /* This is printable, without blanks; empty until the server answers. */
    feature_set features;
    bool is_sure_to_evict; /* Without `stats settings`, FEATURE_EVICTIONS is only assumed. */
    struct leftover_mark mark;
};

/* Guesses from the text after VERSION. The features that probes decide start out absent. */
struct release release_from_version(struct slice text);

/* release_lacks() names the features that are not `present`, with commas, or says "none". */
struct feature_list {
    char text[FEATURE_COUNT * 16];
};
struct feature_list release_lacks(feature_set present);

#define RELEASE_NUMBER(major, minor, patch) \
    ((major)*UINT64_C(1000000) + (minor)*UINT64_C(1000) + (patch))
#define FIRST_WITH_META_SET RELEASE_NUMBER(1, 6, 10)

/* Returns the server's number, or a lower one if it lacks what clients would expect from that. */
uint64_t release_promise(const struct release *release);

struct release_text {
    char text[16];
};
struct release_text release_number_text(uint64_t number);
