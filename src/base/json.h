/* Writes JSON. Start with `out` set. `name` is NULL for an array's items and for the root. */
#pragma once

#include <stdint.h>
#include <stdio.h>

#include "base/slice.h"

struct json {
    FILE *out;
    bool needs_comma;
};

/* `bracket` is one of { [ and then one of } ]. */
void json_open(struct json *json, const char *name, char bracket);
void json_close(struct json *json, char bracket);

/* NULL becomes null. The text must be UTF-8. */
void json_text(struct json *json, const char *name, const char *text);
void json_count(struct json *json, const char *name, uint64_t count);
void json_number(struct json *json, const char *name, double number);
void json_flag(struct json *json, const char *name, bool flag);
