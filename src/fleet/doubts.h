/*
 * When a server's journals are lost, its stand-ins may have copies that nothing records. They are
 * then *doubted* until those have expired. The record counts that time down in steps, which any
 * proxy takes, so that it ends although no proxy lives that long and no two clocks agree. It runs
 * on the control thread.
 */
#pragma once

#include "fleet/fleet.h"

/* Begins the wait for that server anew. Call fleet_note_change() afterwards. */
void doubts_raise(struct contact *contact);

/* Call when a round has read the record. It takes a step if one is due, and tells the workers. */
void doubts_follow(struct fleet *fleet);

/* Returns the seconds until no stand-in is doubted, also of a server that has left. */
uint64_t doubts_left(const struct fleet *fleet);
