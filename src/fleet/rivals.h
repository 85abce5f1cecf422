/*
 * Decides between this proxy's record and one of another origin, which cannot be merged with it.
 * fleet/copy.h calls it on the control thread.
 *
 * If the two have much the same ring, the fleet was founded anew while the older record was out of
 * reach, and the younger wins. Otherwise they are two deployments of one name, and a proxy keeps to
 * the one that has more of its own list.
 */
#pragma once

#include "fleet/fleet.h"

/* Takes over `theirs`, which is the contact's copy. */
void rivals_settle(struct contact *contact, struct record *theirs);
