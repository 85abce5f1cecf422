/*
 * Serves health, status and metrics over HTTP, and the status to `mcring status`. The daemon owns
 * it, and it runs on the control thread. It only reads what it is given.
 */
#pragma once

#include "admin/pages.h"

/* Listens on each `admin_listen` address. On failure too the caller must call admin_close(). */
bool admin_open(struct admin *admin, struct problem *problem);
void admin_close(struct admin *admin);
