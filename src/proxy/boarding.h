/* Which riders a turn takes, and when and what they are told. This is where the quorum applies. */
#pragma once

#include "proxy/turn.h"

/* Takes those that are waiting, and refuses those that its holders cannot serve. */
void boarding_take_riders(struct turn *turn);

void boarding_keep_reply(struct turn *turn, struct rider *rider, const struct reply *reply);
void boarding_forget_replies(struct turn *turn);

/* Whether enough replicas have answered for the riders to be told before the turn ends. */
bool boarding_may_tell_early(const struct turn *turn);

/* Leaves the hints first. The turn has no riders afterwards. */
void boarding_tell_all(struct turn *turn);
