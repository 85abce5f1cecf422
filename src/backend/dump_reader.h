/*
 * Reads one server's `lru_crawler metadump`, for migration/key_dump.h and for clients' listings. It
 * blocks, so it runs on a thread of its own. It has its own connection too, and reads at full
 * speed, since the crawler holds an item lock while it waits for its reader.
 */
#pragma once

#include "cluster/server.h"
#include "protocol/item.h"

/*
 * A walk of the LRU lists misses an item that is in use, or that has just been read and waits for
 * the server's LRU thread. That thread sleeps for up to a second, so the walks of a server are
 * spaced, and this many in a row span more than that. Hardly any item escapes them all.
 */
#define LRU_WALKS 3

enum key_dump_status {
    DUMP_COMPLETE,
    DUMP_BUSY,         /* The crawler is in use, or something else that passes. */
    DUMP_NO_HASH_WALK, /* Ask again with `walks_lru`. */
    DUMP_FORBIDDEN,
    DUMP_FAILED,
};

struct dump_reader {
    struct server *server;
    bool walks_lru;   /* The server cannot walk its hash table, so the dump misses items in use. */
    uint64_t timeout; /* For connecting, in milliseconds. */
    /* It borrows the item and its line. */
    void (*visit)(void *context, const struct dumped_item *item, struct slice line);
    /* It is called every few milliseconds of a wait, which ends if it returns false or the server
     * is down or has moved. */
    bool (*keeps_waiting)(void *context);
    void *context;
};

/* Sets `problem` unless the dump is complete. */
enum key_dump_status dump_reader_run(const struct dump_reader *reader, struct problem *problem);
