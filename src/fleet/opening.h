/*
 * Opens an outage for each server that needs one, and has the gates made that workers wait for. The
 * rounds call it, on the control thread.
 */
#pragma once

#include "fleet/fleet.h"

/* Call when the record is confirmed, and before directories_follow(). */
void opening_follow(struct fleet *fleet);
