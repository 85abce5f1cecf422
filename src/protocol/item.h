/* Copying an item from one server to another, and the proxy's own keys. Pure. */
#pragma once

#include "protocol/command.h"
#include "protocol/reply.h"

/* Keys that start like this belong to the proxies, on whichever server they are. */
#define OWN_KEY_PREFIX "mcring:own:"
#define LEASE_KEY OWN_KEY_PREFIX "lease"

/* What to ask for with mg. `u` keeps the read from counting as a use. */
#define ITEM_FLAGS "v f t c u"

struct item {
    struct slice value; /* with its terminator */
    uint64_t flags;
    uint64_t cas;
    int32_t exptime;
    bool is_worth_copying; /* not if it is stale, a placeholder, or about to expire */
};

/* From the VA reply to ITEM_FLAGS. `now` is Unix time. */
struct item item_from_reply(const struct reply *reply, int64_t now);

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
    char flags[96];
};

/* A valid meta command for any key that memcached can hold. `flags` must be short. */
struct command item_command(enum verb verb, struct slice raw_key, const char *flags,
                            struct command_storage *storage);

/* Uses the classic command where it can, since old servers know no other. */
struct command item_deleting(struct slice raw_key, struct command_storage *storage);

/* Stores `item`; unless it `replaces`, only if the key has none. */
struct command item_storing(struct slice raw_key, const struct item *item, bool replaces,
                            struct command_storage *storage);

/* The number in a meta reply's flag; 0 if there is none. */
uint64_t item_number(struct slice line, char letter);

/* Parses a line of `lru_crawler metadump`, without its terminator. The key goes into `storage`. */
bool item_parse_dump_line(struct slice line, char storage[KEY_MAX_LENGTH], struct slice *key,
                          uint64_t *size);
