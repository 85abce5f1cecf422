/* Copying an item from one server to another, and the proxy's own keys. Pure. */
#pragma once

#include "protocol/command.h"
#include "protocol/reply.h"

/* Keys that start like this belong to the proxies, on whichever server they are. */
#define OWN_KEY_PREFIX "mcring:own:"
#define LEASE_KEY OWN_KEY_PREFIX "lease"
#define MARK_KEY OWN_KEY_PREFIX "leftovers"

struct item {
    struct slice value; /* with its terminator */
    uint64_t flags;
    uint64_t cas;
    int32_t exptime;
    bool has_lifetime;     /* a `gets` does not show it */
    bool is_base64;        /* its key was stored in base64, which is how flag k then shows it */
    bool is_worth_copying; /* not if it is stale, a placeholder, about to expire or may be so */
};

/* From a hit of item_fetching(). `now` is Unix time. */
struct item item_from_reply(const struct reply *reply, int64_t now);

/* For an item without `has_lifetime`, whose exptime is known in another way. */
void item_set_lifetime(struct item *item, int32_t exptime, int64_t now);

/* The CAS value in the VALUE line of a `gets`; 0 if there is none. */
uint64_t item_cas_in_line(struct slice line);

/* Takes a second off its lifetime, so that a copy expires no later than the original. */
void item_shorten(struct item *item);

#define ITEM_LINE_LIMIT (KEY_MAX_LENGTH + 128)

/* Writes what a `get` gives for it, without the END: a line of that limit, and the value. */
struct reply item_put_reply(char *out, struct slice key, const struct item *item);

/* The same for an mg with no flags but v, f, s, k, O and q. `item` is NULL for a miss. */
struct reply item_put_meta_reply(char *out, const struct command *command, const struct item *item);

/* Room for the key and the flags of a command that is built here. */
struct command_storage {
    char key[KEY_MAX_LENGTH];
    char flags[112];
};

/* A valid meta command for any key that memcached can hold. `flags` must be short. */
struct command item_command(enum verb verb, struct slice raw_key, const char *flags,
                            struct command_storage *storage);

/* Uses the classic command where it can, since old servers know no other. */
struct command item_deleting(struct slice raw_key, struct command_storage *storage);

/* Reads as much of an item as a server with those features shows. */
struct command item_fetching(struct slice raw_key, feature_set source,
                             struct command_storage *storage);

/* Asks whether there is an item, and for its CAS value, without winning a stale one. */
struct command item_inspecting(struct slice raw_key, feature_set server,
                               struct command_storage *storage);

/* Whether a server with those features can hold the item's key and all of its flags. */
bool item_fits(struct slice raw_key, const struct item *item, feature_set target);

/* Stores an item that fits; unless it `replaces`, only if the key has none. A CAS of 0 is left to
 * the server. */
struct command item_storing(struct slice raw_key, const struct item *item, bool replaces,
                            feature_set target, struct command_storage *storage);

/* What a line of `lru_crawler metadump` says. */
struct dumped_item {
    struct slice key;
    uint64_t cas; /* the server's own number */
    uint32_t size;
    int32_t exptime; /* a Unix time; 0 for never, and negative if the line does not say */
};

/* `line` lacks its terminator. The key goes into `storage`. */
bool item_parse_dump_line(struct slice line, char storage[KEY_MAX_LENGTH],
                          struct dumped_item *item);
