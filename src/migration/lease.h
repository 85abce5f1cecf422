/*
 * An item on a server that lets one proxy of a fleet at a time dump that server's keys, or refill
 * it. The mover or a refill job owns each lease and uses it on its own thread, where these calls
 * block. They use classic commands only, so that they work on every release.
 *
 * The item is empty while somebody holds it, which proxies that have only announced a change do
 * too. Its client flags say who that is. A holder that finds nothing left writes a *conclusion*:
 * for which change, and when it began to look. Time is the server's CAS counter, so no clocks need
 * agree.
 */
#pragma once

#include "backend/sync_connection.h"

/* How often a proxy that has announced a change takes every lease. */
#define ANNOUNCEMENT_MS 1500

/* The time of a server that stores nothing, or has CAS off. */
#define NO_CLOCK UINT64_MAX

/* Start from zero, with `owner` and `key` set and `sync` open. */
struct lease {
    struct sync_connection sync; /* Its problem also says why, after a refusal. */
    uint32_t owner;              /* It is not 0, and differs in each process. */
    struct slice key;            /* It is borrowed. */
    uint64_t held_since;         /* Without a break, in milliseconds. */
    uint64_t renewed_at;
    uint64_t cas; /* It is 0 unless the lease is held. */
};

enum lease_status {
    LEASE_HELD,
    LEASE_REFUSED,  /* Nobody holds it and nobody can: the server is full, or has CAS off. */
    LEASE_BUSY,     /* Somebody else holds it. */
    LEASE_NEEDLESS, /* Somebody who began after `since` found nothing left of this change. */
    LEASE_FAILED,
};

/* Sets the server's present time, or NO_CLOCK. Returns false if the connection failed. */
bool lease_read_clock(struct lease *lease, uint64_t *now);

enum lease_status lease_acquire(struct lease *lease, uint64_t change, uint64_t since);

/* For a lease that was held or refused. False if somebody else has it now, or on failure. */
bool lease_renew(struct lease *lease);

/*
 * Call often during a key dump. It waits for no answer, because the server may not get to the lease
 * until more of the dump has been read.
 */
void lease_keep_alive(struct lease *lease);

/* Replaces the lease with a conclusion. Returns false if the lease had been lost. */
bool lease_conclude(struct lease *lease, uint64_t change, uint64_t began, bool lasts);

/* Does nothing unless the lease is held. */
void lease_release(struct lease *lease);

/* Stores the leftover mark, and sets `mark->cas`: to 0 if it was refused. False on failure. */
bool lease_store_mark(struct lease *lease, struct leftover_mark *mark);

/* Asks the server, and does not take the lease again if it is gone. */
bool lease_is_still_held(struct lease *lease);

/* Returns the seconds since some proxy first called this for that change, less the age that it
 * gave. */
uint64_t lease_share_age(struct lease *lease, uint64_t change, uint64_t age);

/*
 * Returns the furthest `position` that any proxy has reached in the server's keys in that
 * change.
 */
uint64_t lease_share_position(struct lease *lease, uint64_t change, uint64_t position);
