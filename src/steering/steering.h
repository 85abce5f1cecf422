/*
 * What lets an operator see and steer a fleet, and keeps a change from hurting by accident. Nothing
 * here decides whether a read is fresh. Each fleet has one of these, which it calls after each of
 * its rounds, on the control thread.
 *
 *     roll_call.h    every proxy says how it is
 *     pause.h        background moves stop for a while
 *     shrinking.h    a change to servers that are too small is held
 *     invitations.h  a move to all-new servers stays within one fleet
 */
#pragma once

#include "fleet/fleets.h"
#include "steering/invitations.h"
#include "steering/roll_call.h"
#include "steering/shrinking.h"

struct steering {
    struct roll_call roll_call;
    struct shrinking shrinking;
    struct invitations invitations;
};

/* Call before the first configuration is applied. Each fleet then gets and owns its `steering`. */
void steering_attach(struct fleets *fleets);
