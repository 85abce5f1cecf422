/*
 * An item on a server that lets one proxy of a fleet at a time list that server's keys. Blocking,
 * and for the mover's thread. It uses classic commands only, so that it works on every release.
 *
 * The item is empty while somebody holds it, which proxies that have only announced a change do
 * too. Its client flags say who that is. A holder that finds nothing left writes down for which
 * change, and when it began to look. Time is the server's CAS counter, so no clocks need agree.
 */
#pragma once

#include "net/dialogue.h"
#include "protocol/release.h"

/* How often a proxy that has announced a change takes every lease. */
#define ANNOUNCEMENT_MS 1500

/* The time of a server that stores nothing, or has CAS off. */
#define NO_CLOCK UINT64_MAX

/* Start from zero, with `owner` set and the dialogue open. */
struct lease {
    struct dialogue dialogue; /* says why, after a failure or a refusal */
    uint32_t owner;           /* not 0, and different in each mover */
    uint64_t held_since;      /* milliseconds; without a break */
    uint64_t renewed_at;
    uint64_t cas; /* 0 unless it is held */
};

enum lease_status {
    LEASE_HELD,
    LEASE_REFUSED,  /* nobody holds it and nobody can: the server is full, or has CAS off */
    LEASE_TAKEN,    /* by somebody else */
    LEASE_NEEDLESS, /* somebody who began after `since` found nothing left of this change */
    LEASE_FAILED,
};

/* The server's present time, or NO_CLOCK. False if the dialogue failed. */
bool lease_read_clock(struct lease *lease, uint64_t *now);

enum lease_status lease_acquire(struct lease *lease, uint64_t change, uint64_t since);

/* For one that was held or refused. False if somebody else has it now, or the dialogue failed. */
bool lease_renew(struct lease *lease);

/*
 * Call often during a key dump. It waits for no answer, because the server may not get to the lease
 * until more of the dump has been read.
 */
void lease_keep_alive(struct lease *lease);

/* Gives it up with the word that nothing was left at `began`. False if it had been lost. */
bool lease_conclude(struct lease *lease, uint64_t change, uint64_t began);

/* Does nothing unless it is held. */
void lease_release(struct lease *lease);

/* Stores the leftover mark, and sets `mark->cas`: to 0 if it was refused. False on failure. */
bool lease_store_mark(struct lease *lease, struct leftover_mark *mark);
