/*
 * Decides between this proxy's record and one of another origin, which cannot be merged with it.
 * fleet/copy.h calls it on the control thread.
 *
 * If the two have much the same ring, the fleet was founded anew while the older record was out of
 * reach. One that was founded while some server was silent is *provisional*, and yields to one that
 * is not. Otherwise the younger wins. The winner takes over what the other's servers are owed.
 *
 * If the rings differ more, they are two deployments of one name. A proxy then keeps to the one
 * that has more of its own list.
 *
 * A proxy that is serving does not yield to a *dormant* record, which no proxy uses, unless it has
 * reached fewer than half of its servers. The items beside such a record are old. It finds that out
 * by a *challenge*, which is a line without meaning that any running proxy would remove.
 */
#pragma once

#include "fleet/fleet.h"

enum rival_step {
    RIVAL_SETTLED, /* This proxy's record, which may be the former rival, belongs on the server. */
    RIVAL_STAYS,
    RIVAL_CHALLENGED, /* The caller stores rivals_challenge_text() in its place. */
};

/* Returns the origin for a record that is founded now. */
uint64_t rivals_new_origin(bool is_provisional);

/* Takes over `theirs`, which is the contact's copy and has that text. */
enum rival_step rivals_settle(struct contact *contact, struct record *theirs, struct slice text);

/* Returns a value with its terminator, which the caller frees. */
struct slice rivals_challenge_text(struct slice text);
bool rivals_is_challenged(struct slice text);

/* For the verdict: the contact's server shows that another fleet of this name has proxies. */
#define RIVAL_MEMORY_MS (10 * SECOND_MS)
void rivals_note_running(struct contact *contact, uint64_t milliseconds);
bool rivals_are_running(const struct fleet *fleet);
