/*
 * Decides whether a conditional command may go past a server that this proxy has out. If other
 * proxies of its fleet still use that server, a lock would get a second holder and a counter a
 * second count. The router and the replicator ask, on the worker's thread.
 *
 * A server that closes its connections has usually died, so it is passed at once. After a timeout
 * the command waits, until the others have either repaired the server or left it (fleet/debts.c).
 */
#pragma once

#include "backend/journal.h"

/* A later value overrules an earlier one. */
enum passage {
    PASSAGE_ALLOWED,
    PASSAGE_UNDECIDED,
    PASSAGE_REFUSED,
};

/* Unless it is allowed, this also asks for an outage, whose fate shows what the others reach. */
enum passage passage_of(struct journal *journal, const struct holders *holders);
