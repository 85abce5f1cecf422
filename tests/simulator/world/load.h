/*
 * What the applications do. Old values come from a few operations on one key within milliseconds,
 * and show only if the key is then left alone. So the load is made of *bursts*, most on one key.
 */
#pragma once

#include "simulator/world/keys.h"

/* Writes each register and constant once. Call it on a thread, once the proxies serve. */
void load_fill(void);

void load_start(void);
void load_stop(void);

/* Whether the key's servers are in trouble or are changing. */
bool load_is_at_risk(struct key *key);

/* For a moment, adds bursts on such keys. */
void load_surge(void);

/* In the next `span`, overwrites the keys of a server whose stand-in that proxy cannot reach. */
void load_overwrite_keys_of(size_t server, size_t proxy, uint64_t span);

/* Adds bursts on a register, since a command on it is `delay` late, or a proxy stops for `pause`.
 */
void load_race(struct key *key, uint64_t delay, uint64_t pause);

/* Reads, through every proxy, each register of which a server that may be asked has an old value.
 */
void load_read_old_values(void);

/* Does the same for that register, as soon as no lag can be excused any more. */
void load_follow_up(struct key *key);
