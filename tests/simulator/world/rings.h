/*
 * The rings that operators have given out, which last for the whole run. One is *wanted*. A ring is
 * *in play* from when any proxy may know of it until requests show that none uses it any more.
 *
 * Keys are placed by the program's own code, which has tests of its own.
 */
#pragma once

#include "simulator/kernel/bytes.h"
#include "simulator/world/server_set.h"

struct ring {
    struct server_set members;
    unsigned replicas;
    const char *placement;
    const struct placement *built;
};

void rings_init(void);

/* Puts a ring with the fields of `model` in play, and returns it. */
const struct ring *rings_add(struct ring model);

/* The ring must be in play. */
void rings_want(const struct ring *ring);
const struct ring *rings_wanted(void);

/* Leaves only the wanted ring in play. */
void rings_retire_others(void);

/* Returns NULL past the last. */
const struct ring *rings_in_play(size_t index);

/* The servers that some ring in play has, and those that each has. */
struct server_set rings_any_members(void);
struct server_set rings_common_members(void);

/* Whether a second ring has been in play at any moment since that time. */
bool rings_changed_since(uint64_t time);

/* When the second ring was added, or NEVER. */
uint64_t rings_first_change(void);

/* It rises whenever the rings in play change. */
uint64_t rings_version(void);

/* Writes the first `wanted` servers of the key's preference list, and returns their number. */
size_t ring_list(const struct ring *ring, struct slice key, size_t *servers, size_t wanted);
struct server_set ring_replicas(const struct ring *ring, struct slice key);

/* Appends the lines of a pool's section that give the ring. Its servers are listed if asked for. */
void ring_write(const struct ring *ring, bool lists_servers, struct bytes *out);
