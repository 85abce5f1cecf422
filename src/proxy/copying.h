/*
 * The parts of a turn (proxy/turn.h) that read an item on one server and store it on others.
 *
 * A copy has the item's value, flags and lifetime, and its CAS value where the target lets that be
 * set. An item is not copied if the target cannot hold it, if the turn has no lock, or if its
 * lifetime is unknown. A server without meta commands does not show lifetimes, so there one is
 * known only from a command of this turn or from the mover's key dump.
 */
#pragma once

#include "proxy/turn.h"

/*
 * Asks `turn->source` for the item, and gives it to the primary. If that cannot be done, the source
 * becomes the turn's home.
 */
void copying_fetch(struct turn *turn);

/* Call with the home's reply to each command that a rider had. */
void copying_note_reply(struct turn *turn, const struct message *message,
                        const struct reply *reply);

/* Reads the item at the home, if a secondary may lack it. With `must_spread`, each secondary then
 * has the same item or none. */
void copying_read_back(struct turn *turn);
