/* A set of servers, by their indexes. It is a plain value, and a zeroed one is empty. */
#pragma once

#include "simulator/kernel/chance.h"
#include "simulator/world/plan.h"

#define NO_SERVER SIZE_MAX
#define SET_WORDS (MOST_SERVERS / 64)

struct server_set {
    uint64_t words[SET_WORDS];
};

static inline bool set_has(struct server_set set, size_t server)
{
    return set.words[server / 64] >> server % 64 & 1;
}

static inline struct server_set set_with(struct server_set set, size_t server)
{
    set.words[server / 64] |= UINT64_C(1) << server % 64;
    return set;
}

static inline struct server_set set_of(size_t server)
{
    return set_with((struct server_set){0}, server);
}

static inline struct server_set set_union(struct server_set set, struct server_set other)
{
    for (size_t index = 0; index < SET_WORDS; index++)
        set.words[index] |= other.words[index];
    return set;
}

static inline struct server_set set_minus(struct server_set set, struct server_set other)
{
    for (size_t index = 0; index < SET_WORDS; index++)
        set.words[index] &= ~other.words[index];
    return set;
}

static inline struct server_set set_common(struct server_set set, struct server_set other)
{
    return set_minus(set, set_minus(set, other));
}

static inline size_t set_count(struct server_set set)
{
    size_t count = 0;
    for (size_t index = 0; index < SET_WORDS; index++)
        count += (size_t)__builtin_popcountll(set.words[index]);
    return count;
}

/* Returns the lowest member that is not below `first`, or NO_SERVER. */
static inline size_t set_next(struct server_set set, size_t first)
{
    for (; first < MOST_SERVERS; first = (first | 63) + 1) {
        uint64_t rest = set.words[first / 64] >> first % 64;
        if (rest != 0)
            return first + (size_t)__builtin_ctzll(rest);
    }
    return NO_SERVER;
}

#define SET_EACH(server, set) \
    for (size_t server = set_next(set, 0); server != NO_SERVER; server = set_next(set, server + 1))

/* Returns NO_SERVER if the set is empty. */
static inline size_t set_pick(struct server_set set, struct chance *chance)
{
    size_t server = set_next(set, 0);
    for (size_t skipped = chance_below(chance, set_count(set)); skipped > 0; skipped--)
        server = set_next(set, server + 1);
    return server;
}

/* The set of the first `count` servers. */
static inline struct server_set set_below(size_t count)
{
    struct server_set set = {0};
    while (count > 0)
        set = set_with(set, --count);
    return set;
}
