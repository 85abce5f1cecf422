/*
 * How the stages of a turn (proxy/turn.h) send their commands. Each step is counted, and the turn
 * goes on to its next stage when all have ended.
 */
#pragma once

#include "proxy/turn.h"

/* Takes over `message`. The step's context is the turn. */
void turn_send(struct turn *turn, struct server *server, step_handler *ended, void *subject,
               struct message *message);

/* The same for a command that may store something, whose lifetime on a stand-in is capped. */
void turn_send_write(struct turn *turn, const struct holder *holder, step_handler *ended,
                     void *subject, struct message *message);

void turn_send_delete(struct turn *turn, const struct holder *holder);

/* Every handler of a turn's step ends with this. It also serves as one. */
void turn_end_step(const struct step *step, const struct reply *reply);

/* The handler of a write to a secondary. If that is refused, its old item is deleted. */
void turn_end_replication(const struct step *step, const struct reply *reply);

/* Whether the holder gets what the home has. A copy on a stand-in needs a hint to remove it, and
 * only a write leaves one. */
static inline bool turn_is_secondary(const struct turn *turn, const struct holder *holder)
{
    return holder->is_live && holder != turn->home &&
           (holder->role == ROLE_REPLICA || (holder->role == ROLE_STAND_IN && turn->has_writers));
}
