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

/* Adds bursts on the keys of one server for a moment, since something has just happened to it. */
void load_surge(size_t server);

/* Adds bursts on one register within that time. */
void load_race(struct key *key, uint64_t span);

/* Reads, through any proxy, each register of those servers of which some server has an old value.
 */
void load_read_old_values(struct server_set servers);
