/*
 * A *target* is some servers of an mcrouter file, and the way in which a route spreads a command
 * over them. This module reads the file's pools and hashes into targets. A target is a plain value,
 * whose texts belong to the document.
 */
#pragma once

#include "import/document.h"

enum spread {
    SPREAD_NOWHERE, /* The route drops the command, or has not been understood. */
    SPREAD_LIST,    /* The servers are only listed, for the route around them to choose from. */
    SPREAD_HASHED,
    SPREAD_ORDERED, /* The first server that is up gets it. */
    SPREAD_ANY,
    SPREAD_ALL,
};

struct target {
    enum spread spread;
    const char *name;    /* That of the pool of its first server. */
    const char *servers; /* Each address stands between two line breaks, in mcring's syntax. */
    size_t count;
    bool uses_crc32;
    const char *salt; /* It is NULL if there is none. */
    bool uses_tls;
    bool fails_over;
    int64_t failover_ttl; /* In seconds, or 0 if the file does not say. */
    int64_t timeout;      /* In milliseconds, or 0 likewise. */
    double share;         /* The fraction of the keys that a shadow gets, or 0 for any other. */
};

/* `pool` is the name of a pool, or its definition. `name` takes its place unless it is NULL. */
struct target target_of_pool(struct document *document, struct node pool, const char *name);

/* Takes in "hash_func" and "salt", or a string that names the function. `hash` may have no value.
 */
void target_read_hash(struct document *document, struct target *target, struct node hash);

/* Adds the servers of `more` to the end. */
void target_join(struct document *document, struct target *target, const struct target *more);

/* Returns how many of the servers of `one` are also those of `other`. */
size_t target_count_shared(const struct target *one, const struct target *other);

/* Whether they have the same servers, in any order. */
static inline bool target_has_same_servers(const struct target *one, const struct target *other)
{
    return target_count_shared(one, other) == one->count &&
           target_count_shared(other, one) == other->count;
}

/* Visits each address. `next` points at the line break before it. */
#define ADDRESSES_EACH(next, target)                                                             \
    for (const char *(next) = (target)->count > 0 ? (target)->servers : "\n"; (next)[1] != '\0'; \
         (next) = strchr((next) + 1, '\n'))

static inline struct slice target_address_at(const char *next)
{
    return (struct slice){next + 1, strcspn(next + 1, "\n")};
}
