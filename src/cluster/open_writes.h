/*
 * The writes that some worker has taken from a client, and that are not on their way to a server in
 * one step. A read of such a key waits for those that came before it, as it would on one memcached,
 * where a client may send a `set` without waiting and then read on another connection.
 *
 * The cluster owns the table, and any worker uses it without a lock. It is small and keeps no keys,
 * so now and then a write is left out, or a read waits for another key's.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define OPEN_WRITE_SLOTS 4096
/* A key may be in any of this many slots, which are next to each other. */
#define OPEN_WRITE_WAYS 4

/* Start from zero. */
struct open_writes {
    _Atomic uint64_t slots[OPEN_WRITE_SLOTS];
};

/*
 * An open write, or all that a key had at some moment. A zeroed one stands for none. Each worker's
 * writes of a key end in order, but those of two workers need not, so each has a slot if it can.
 */
struct write_ticket {
    uint32_t tag;
    uint16_t slot;                     /* That of the write, or else the key's first. */
    uint8_t ways;                      /* A bit for each of the key's slots that had open writes. */
    uint16_t numbers[OPEN_WRITE_WAYS]; /* Those of the latest writes there. */
};

/* `hash` is the key's cluster_hash(). */
struct write_ticket open_writes_begin(struct open_writes *writes, uint64_t hash, size_t worker);
void open_writes_end(struct open_writes *writes, struct write_ticket ticket);

/* Returns the ticket of the key's writes that are open now. */
struct write_ticket open_writes_latest(const struct open_writes *writes, uint64_t hash);

/*
 * Whether any of those is still open. It is false once they have stood still for that many
 * milliseconds, so that a write which is stuck does not hold up every read of its key.
 */
bool open_writes_hold_up(const struct open_writes *writes, struct write_ticket ticket,
                         uint64_t patience);
