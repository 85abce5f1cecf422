/*
 * Keeps a move to all-new servers within one fleet. A proxy that starts with the new list would
 * find no record there, and found a second fleet. So a proxy that asks for such a list leaves an
 * *invitation* on the first of its servers, which is a copy of the record that soon expires.
 *
 * The list may be a typo, so an established record of another origin is never replaced. It is
 * challenged (fleet/rivals.h), and if it has proxies the verdict says so. The same goes for what is
 * found on a `fleet_contact`. steering/steering.h owns the state, and calls this after each round.
 */
#pragma once

#include "fleet/fleet.h"

#define MOST_INVITED 4

/* What has been seen under the record's key on one server. */
struct invitation {
    struct fleet *fleet;
    uint64_t server;
    bool is_busy;
    uint64_t next_at;
    uint64_t stored_at;
    uint64_t cas;     /* That of another fleet's record. */
    unsigned changes; /* How often that has been seen to change. */
    bool is_challenged;
};

/* Start from zero. It must last for as long as the fleet's contacts. */
struct invitations {
    struct invitation listed[MOST_INVITED];
    struct invitation outside[MOST_INVITED];
};

void invitations_follow(struct invitations *invitations, struct fleet *fleet);
