/* Writes the status as the lines that `mcring status` prints for people, on the control thread. */
#pragma once

#include "admin/verdict.h"

void report_write(FILE *out, const struct admin *admin, const struct assessment *verdict);
