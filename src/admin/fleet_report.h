/* Writes the views of a proxy's fleets as the lines that `mcring fleet status` prints for people.
 */
#pragma once

#include "admin/fleet_view.h"

void fleet_report_write(FILE *out, const struct fleet_views *views);
