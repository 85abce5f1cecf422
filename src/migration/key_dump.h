/*
 * Reads `lru_crawler metadump` from one server, and keeps the keys that a former layout put there
 * and that now belong elsewhere, or also on a new replica. For a refill it keeps instead those of
 * which a target is another replica. It blocks, on the mover's or a refill job's thread.
 */
#pragma once

#include "backend/dump_reader.h"
#include "cluster/topology.h"
#include "migration/lease.h"
#include "protocol/item.h"

/*
 * Keys that stay would be dumped again after they were copied, so they are dealt with in *ranges*
 * of their hashes, which have 32 bits. A dump narrows its range until the keys fit `range_length`.
 */
#define ALL_HASHES (UINT64_C(1) << 32)

/* Start from zero with the first five fields set. The caller frees `records`. */
struct key_dump {
    struct server *source;
    uint64_t range_start; /* The keys before it are done. */
    bool walks_lru; /* The server cannot walk its hash table, so the dump misses items in use. */
    bool is_for_refill;
    uint64_t range_length; /* If set, the bytes that the range's records should take at most. */
    /* The next dump starts here, once every recorded key is moved. It may equal `range_start`. */
    uint64_t range_end;
    size_t staying_length; /* The part of `length` that the range takes. */
    bool has_staying;      /* Some key from `range_start` on stays. */
    pool_scope scope; /* That of the key which was last recorded, or given by key_dump_next(). */
    char *records;    /* As many keys as fit its limit. The rest wait for the next dump. */
    size_t length;
    size_t capacity;
    size_t group; /* This and `offset` are where key_dump_next() is. */
    size_t offset;
    uint64_t lines; /* The number that the server sent. */
    uint64_t given; /* The keys that key_dump_next() has given. */
    uint64_t keys;  /* All that have to move, recorded or not. */
    uint64_t bytes;
    uint64_t stuck; /* Those of `keys` that must wait for a replica that is down. */
};

/*
 * Dumps the keys of `dump->source`, and keeps the lease alive meanwhile. The LRU lists are walked
 * several times for the keys of the range, and each is recorded once.
 */
enum key_dump_status key_dump_read(struct key_dump *dump, const struct topology *topology,
                                   struct lease *lease, struct problem *problem);

/* Gives each recorded key once, and then returns false. */
bool key_dump_next(struct key_dump *dump, struct dumped_item *item);
