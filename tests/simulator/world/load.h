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

/* For a moment, adds bursts on keys whose servers are in trouble or are changing. */
void load_surge(void);

/* Adds bursts on one register within that time. */
void load_race(struct key *key, uint64_t span);

/* Reads, through every proxy, each register of which a server that may be asked has an old value.
 */
void load_read_old_values(void);

/* Does the same for that register, as soon as no lag can be excused any more. */
void load_follow_up(struct key *key);
