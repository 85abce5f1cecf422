/*
 * This module reads items from replies and key dumps, and builds the commands that copy them
 * between servers, chiefly for replication/, migration/ and the hot cache. It is pure, so any
 * thread may use it. Results point into the caller's reply, key or storage.
 */
#pragma once

#include "protocol/command.h"

/* Keys that start like this belong to the proxies, on whichever server they are. */
#define OWN_KEY_PREFIX "mcring:own:"
#define LEASE_KEY OWN_KEY_PREFIX "lease"
#define LEFTOVER_MARK_KEY OWN_KEY_PREFIX "leftovers"

/* A key lock's name is the prefix and 16 hexadecimal digits. No other item's has that form. */
static inline bool item_is_key_lock(struct slice key)
{
    struct slice prefix = SLICE(OWN_KEY_PREFIX);
    return key.length == prefix.length + 16 && slice_starts_with(key, prefix) &&
           memchr(key.data + prefix.length, ':', 16) == NULL;
}

struct item {
    struct slice value; /* The value includes its terminator. */
    uint64_t flags;
    uint64_t cas;
    int32_t exptime;
    bool has_lifetime;     /* `exptime` is known. A reply to `gets` does not show it. */
    bool is_base64;        /* The key was stored in base64, which is how flag k then shows it. */
    bool is_worth_copying; /* False if the item may be stale, a placeholder or about to expire. */
};

/* Reads the item from a hit of the command that item_fetching() built. `now` is Unix time. */
struct item item_from_reply(const struct reply *reply, int64_t now);

/* Completes an item without `has_lifetime`, whose exptime is known in another way. */
void item_set_lifetime(struct item *item, int32_t exptime, int64_t now);

/* Returns the CAS token in the VALUE line of a `gets`, or 0 if there is none. */
uint64_t item_cas_in_line(struct slice line);

/* Takes a second off the item's lifetime, so that a copy expires no later than the original. */
void item_shorten(struct item *item);

#define ITEM_LINE_LIMIT (KEY_MAX_LENGTH + 128)

/* Writes the reply to a `get` without its END: at most ITEM_LINE_LIMIT bytes, and the value. */
struct reply item_put_reply(char *out, struct slice key, const struct item *item);

/* Writes the reply to an mg with no flags but v, f, s, k, O and q. `item` is NULL for a miss. */
struct reply item_put_meta_reply(char *out, const struct command *command, const struct item *item);

/* A command that is built below keeps its key and flags here. */
struct command_storage {
    char key[KEY_MAX_LENGTH];
    char flags[112];
};

/* Builds a valid meta command for any key that memcached can hold. `flags` must be short. */
struct command item_command(enum verb verb, struct slice raw_key, const char *flags,
                            struct command_storage *storage);

/* Builds a classic delete if the key allows it, since old servers know no other. */
struct command item_deleting(struct slice raw_key, struct command_storage *storage);

/* Builds the command that reads as much of an item as a server with features `source` shows. */
struct command item_fetching(struct slice raw_key, feature_set source,
                             struct command_storage *storage);

/* Builds a command that asks for an item's presence and CAS token, without winning a stale one. */
struct command item_inspecting(struct slice raw_key, feature_set server,
                               struct command_storage *storage);

/* Returns whether a server with features `target` can hold the item's key and all its flags. */
bool item_fits(struct slice raw_key, const struct item *item, feature_set target);

/* Which item a copy may replace. A zeroed one lets it be stored only if the key has none. */
struct replacement {
    bool is_allowed;
    uint64_t cas; /* Unless this is 0, the key must have an item with this CAS value. */
};

/*
 * Builds the command that stores an item for which item_fits() holds. If the item's `cas` is 0, the
 * server chooses the token.
 */
struct command item_storing(struct slice raw_key, const struct item *item,
                            struct replacement replacement, feature_set target,
                            struct command_storage *storage);

/* This is what one line of `lru_crawler metadump` says. */
struct dumped_item {
    struct slice key;
    uint64_t cas; /* This is the server's own token, without an offset. */
    uint32_t size;
    int32_t exptime; /* This is a Unix time, 0 for never, or negative if the line does not say. */
};

/* `line` lacks its terminator. The key goes into `storage`. */
bool item_parse_dump_line(struct slice line, char storage[KEY_MAX_LENGTH],
                          struct dumped_item *item);
