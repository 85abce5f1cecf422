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
#include <stdint.h>

#define OPEN_WRITE_SLOTS 4096

/* Start from zero. */
struct open_writes {
    _Atomic uint64_t slots[OPEN_WRITE_SLOTS];
};

/* The place of one write among those of its key. A zeroed one stands for no write. */
struct write_ticket {
    uint32_t tag;
    uint16_t slot;
    uint16_t number;
};

/* `hash` is the key's cluster_hash(). */
struct write_ticket open_writes_begin(struct open_writes *writes, uint64_t hash);
void open_writes_end(struct open_writes *writes, struct write_ticket ticket);

/* Returns the ticket of the key's latest write, if any is open. */
struct write_ticket open_writes_latest(const struct open_writes *writes, uint64_t hash);

/*
 * Whether that write or an earlier one is open. It is false once they have stood still for that
 * many milliseconds, so that a write which is stuck does not hold up every read of its key.
 */
bool open_writes_hold_up(const struct open_writes *writes, struct write_ticket ticket,
                         uint64_t patience);
