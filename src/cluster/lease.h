/*
 * An item on a server that lets one proxy of a fleet at a time list that server's keys. Blocking.
 *
 * It is empty while somebody holds it, which proxies that have only announced a change do too. A
 * holder that finds nothing left writes down for which change, and when it began to look. Time is
 * the server's CAS counter, so no clocks need agree.
 */
#pragma once

#include "net/dialogue.h"

/* How often a proxy that has announced a change takes every lease. */
#define ANNOUNCEMENT_MS 1500

struct lease {
    struct dialogue dialogue;
    uint64_t held_since; /* milliseconds; without a break */
    uint64_t cas;        /* of our latest write to it; 0 if we do not hold it */
};

enum lease_status {
    LEASE_HELD,
    LEASE_TAKEN,    /* by somebody else */
    LEASE_NEEDLESS, /* somebody who began after `since` found nothing left of this change */
    LEASE_FAILED,   /* the dialogue says why */
};

/* The server's present time. */
bool lease_read_clock(struct lease *lease, uint64_t *now);

enum lease_status lease_acquire(struct lease *lease, uint64_t change, uint64_t since);

/* False if it was lost. */
bool lease_renew(struct lease *lease, unsigned seconds);

/* Gives it up with the word that nothing was left at `began`. False if it had been lost. */
bool lease_conclude(struct lease *lease, uint64_t change, uint64_t began);

/* Does nothing unless it is held. */
void lease_release(struct lease *lease);
