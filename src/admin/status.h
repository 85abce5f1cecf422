/* Writes the status as JSON, for /status and `mcring status --json`, on the control thread. */
#pragma once

#include "admin/verdict.h"
#include "base/json.h"

void status_write_with(FILE *out, const struct admin *admin, const struct assessment *verdict);

/* The same with a new verdict. It returns its HTTP status. */
int status_write(FILE *out, const struct admin *admin);

/* Writes a ring's id and servers, or null. */
void status_put_ring(struct json *json, const char *name, struct ring ring);
