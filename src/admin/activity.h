/*
 * Writes the members of the JSON status that say what has been happening: the traffic of the last
 * minutes, a migration's progress, slow requests and events. admin/status.h calls it.
 */
#pragma once

#include "admin/pages.h"
#include "base/json.h"

void activity_write(struct json *json, const struct admin *admin);
