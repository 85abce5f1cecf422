/*
 * Writes the views of a proxy's fleets as JSON, for `mcring fleet status --json` and /fleet. The
 * first fleet is the root object, and any others are in its `other_fleets`.
 */
#pragma once

#include "admin/fleet_view.h"

void fleet_json_write(FILE *out, const struct fleet_views *views);
