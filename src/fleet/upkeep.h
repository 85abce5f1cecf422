/*
 * Keeps the directories and the open journals from being evicted during a long outage, by using
 * them every few seconds. One proxy at a time does it, and only one that has clients who write. The
 * rounds call it, on the control thread.
 */
#pragma once

#include "fleet/fleet.h"

/* Call when the record is confirmed. */
void upkeep_follow(struct fleet *fleet);
