/*
 * Makes the replies to `stats status` and `stats json` when a worker asks (cluster/reports.h). An
 * idle proxy may not have noticed a dead server, so it first has every server checked, and waits
 * briefly for that. The admin owns it, and it runs on the control thread.
 *
 *     STAT health healthy|degraded|failing
 *     STAT settled 0|1
 *     STAT text LINE           for each line of admin/report.h, or
 *     STAT json PIECE          for each piece of the JSON
 */
#pragma once

#include "admin/verdict.h"

void inquiry_open(struct admin *admin);
void inquiry_close(struct admin *admin);

/* Makes `body` the reply of that form, in the lines above. */
void inquiry_store(struct reports *reports, enum report_form form, enum health health,
                   bool is_settled, struct slice body);
