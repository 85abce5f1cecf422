/*
 * Answers `stats fleet`, `stats fleet-json` and /fleet, with a roll call in each of this proxy's
 * fleets. All who ask while one is under way share its result. It also has this proxy answer the
 * roll calls of others. The admin owns it, and it runs on the control thread.
 */
#pragma once

#include "admin/pages.h"

void fleet_inquiry_open(struct admin *admin);

/* Call before the HTTP server is freed. */
void fleet_inquiry_close(struct admin *admin);

/* Replies within ROLL_CALL_LONGEST_MS. */
void fleet_inquiry_answer(struct admin *admin, struct evhttp_request *request);
