/*
 * The memcached servers on the network, by index, which is also that of their host. They last for
 * the whole run, and tell the checks and the faults about each command. Those of a mirror tell
 * nobody.
 */
#pragma once

#include "simulator/memcached/memcached.h"
#include "simulator/world/server_set.h"

struct server_text {
    char text[48];
};

/* Starts them all, empty. */
void servers_init(void);

/* Returns NULL while the server is dead. */
struct memcached *server_process(size_t server);

/* If its host dies too, no connection is closed. */
void server_kill(size_t server, bool loses_host);

/* With mixed releases it may come back as another. */
void server_start(size_t server);

/* These nest. The host goes on taking connections and data. */
void server_freeze(size_t server);
void server_thaw(size_t server);

/* Resets its connections with one proxy, at both ends. */
void server_reset_connections(size_t server, size_t proxy);

/* Gives it an address that no server has had. */
void server_move(size_t server);
uint32_t server_address(size_t server);

bool server_lists_keys(size_t server);
bool server_shows_lifetimes(size_t server);
bool server_has_item(size_t server, struct slice key);

/* Its short name, its host name, its address, and whichever of these decides its place on a ring.
 */
const char *server_name(size_t server);
const char *server_host_name(size_t server);
struct server_text server_address_text(size_t server);
struct server_text server_listed_as(size_t server);
