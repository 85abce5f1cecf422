/*
 * Opens an outage for each server that needs one: it creates the journals, and then puts them in
 * the record. A round calls it when it has just read the record, on the control thread.
 */
#pragma once

#include "fleet/fleet.h"

/* Sends the messages that create journals, and returns whether there were any. */
bool opening_begin(struct fleet *fleet);

/* Call once the servers that were asked have answered, or have had their time. */
void opening_finish(struct fleet *fleet);

/* Call when the record is confirmed. Until then new gates are short-lived, in case it never is. */
void opening_extend_gates(struct fleet *fleet);
