/*
 * Makes all proxies use the same process for a server that has a host name. The rounds, the debts
 * and the sweeps call it, on the control thread.
 *
 * The record has the server's address, and the process there has an item, its *tag*. A proxy may
 * use the server if its own lookup gives that address, or if it finds the tag: so it can reach the
 * process by another route, or by the record's address when DNS no longer has one. A proxy whose
 * lookup leads to a process without the tag records a *move*. The server is then owed a flush,
 * which is made once every proxy has left the old process.
 */
#pragma once

#include "fleet/fleet.h"

/* Tells the server's monitor the record's address, if that has changed. */
void addresses_read_record(struct contact *contact);

/* Call often. If the server's address has changed, it closes the connection and returns true. */
bool addresses_follow_monitor(struct contact *contact);

/* Call when a round has read the record, before debts_follow(). */
void addresses_follow(struct fleet *fleet, bool is_confirmed);

/* Whether this proxy reaches the right process, and that has been flushed after its last move. */
bool addresses_allow_requests(struct contact *contact);

/* Whether it reaches the right process, and no proxy can still be writing to an earlier one. */
bool addresses_allow_sweep(struct contact *contact);

/* Whether the server has moved, and has not been flushed since. */
bool addresses_await_flush(const struct contact *contact);
