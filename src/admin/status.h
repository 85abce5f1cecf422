/* Writes the status as JSON, for /status and `mcring status --json`, on the control thread. */
#pragma once

#include "admin/verdict.h"

void status_write_with(FILE *out, const struct admin *admin, const struct assessment *verdict);

/* The same with a new verdict. It returns its HTTP status. */
int status_write(FILE *out, const struct admin *admin);
