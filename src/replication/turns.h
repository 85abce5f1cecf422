/*
 * A fair order among the workers and proxies that wait for one key's lock. A key's queue in the
 * replicator owns one of these, and uses it once the lock has been found busy several times.
 *
 * An item beside the lock counts the tickets that were taken, and those that have had the lock. A
 * waiter asks for the lock only when its ticket is next, or if the line has stopped moving, as when
 * a proxy has died in it. The order is only a courtesy: it is the lock that keeps writers apart.
 */
#pragma once

#include "backend/backends.h"

/* Start from zero. */
struct turn {
    uint32_t ticket; /* It is 0 while there is none. */
    uint32_t served;
    uint32_t waiters;  /* The length of the line when it was last read, also after the turn. */
    uint64_t moved_at; /* When `served` was last seen to change, in milliseconds. */
};

/* Takes a ticket, or else reads how far the line has moved. The last message finishes at `done`. */
void turn_ask(const struct turn *turn, struct backends *backends, struct server *primary,
              struct slice key, message_callback *done, void *context);

/* Takes the reply to that. Returns false if the server keeps no line, as when it is full. */
bool turn_note_reply(struct turn *turn, const struct reply *reply);

/* Returns how many waiters are ahead, or 0 if the lock may be asked for. */
uint32_t turn_waiters_ahead(const struct turn *turn);

/* Returns for how many milliseconds the lock may be kept, which is less in a long line. */
uint64_t turn_length(const struct turn *turn);

/* Call with the lock. It lets the next waiter move up, and gives up the ticket, if there is one. */
void turn_take(struct turn *turn, struct backends *backends, struct server *primary,
               struct slice key);
