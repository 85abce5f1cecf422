/*
 * When a server's journals are lost, its stand-ins may have copies that nothing records. Marks keep
 * those from being read, but release 2 knows no marks, and some servers tell no age. For both, the
 * record says that the stand-ins are *doubted* until the copies have expired. It runs on the
 * control thread.
 */
#pragma once

#include "fleet/fleet.h"

/* Begins the wait for that server anew. Call fleet_note_change() afterwards. */
void doubts_raise(struct contact *contact);

/* Call when a round has read the record. It tells the workers, and ends a wait that is over. */
void doubts_follow(struct fleet *fleet);
