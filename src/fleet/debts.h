/*
 * Acts on what the record says that servers are owed. It keeps a server out of service once it has
 * been owed something for too long, tells the workers which outages are open, and works out until
 * when they may send anything at all. The rounds and the monitors call it, on the control thread.
 */
#pragma once

#include "fleet/fleet.h"

/* Call as a round begins. It notes the flushes that workers have asked for. */
void debts_collect(struct fleet *fleet);

/* Call when a round has read the record. If that is confirmed, its outages can be written to. */
void debts_follow(struct fleet *fleet, bool is_confirmed);

/*
 * When a server's journals are lost, its stand-ins may have copies that nothing records. Marks keep
 * those from being read, but release 2 knows no marks, and some servers tell no age. For both, the
 * record says that the stand-ins are *doubted* until the copies have expired. This begins that wait
 * anew. Call fleet_note_change() afterwards.
 */
void debts_doubt_stand_ins(struct contact *contact);

/* Takes overdue servers out of service, and then sets `valid_until`. */
void debts_enforce(struct fleet *fleet);

/* The function of `fleet->enforcement`. */
void debts_on_timer(struct timer *timer);

enum clearance debts_clearance(struct contact *contact);
